import os
import shutil
from functools import cache

import pytest
from hypothesis import HealthCheck, settings

from tests import vaults

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
for variable in ("XCIPHER_VAULT", "XCIPHER_PASSPHRASE"):
    os.environ.pop(variable, None)

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def template(tmp_path_factory):
    """The folder of an empty vault of each kind, made once. Clone it; do not change it."""

    @cache
    def make(kind, serial=0):
        return vaults.home(vaults.create(tmp_path_factory.mktemp(kind) / "vault", kind))

    return make


@pytest.fixture
def new_vault(template, tmp_path):
    yield lambda kind, **options: vaults.clone(template(kind), tmp_path / "vault", **options)
    shutil.rmtree(tmp_path)  # Ciphertexts are large.


@pytest.fixture(params=vaults.LAYOUTS)
def vault(request, new_vault):
    return new_vault(request.param)


@pytest.fixture(params=["cell", "small-column"])
def quick_vault(request, new_vault):
    return new_vault(request.param)
