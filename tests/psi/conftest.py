from importlib.util import find_spec

import pytest

from xcipher.protocols.psi import sender
from xcipher.protocols.psi.plan import SUITES, Plan
from xcipher.protocols.psi.shape import Shape


@pytest.fixture(params=["pyfhel", "seal"])
def backend(request, monkeypatch):
    if request.param == "pyfhel" and not find_spec("Pyfhel"):
        pytest.skip("Pyfhel is not installed")
    monkeypatch.setenv("XCIPHER_BACKEND", request.param)
    return request.param


@pytest.fixture
def windowed(monkeypatch):
    """Give a small sender the kind of plan that millions of items get: 3 powers of 7 are sent."""
    suite = SUITES[1]
    plan = Plan(suite, Shape(suite.t, suite.slots, parts=2, lanes=1, degree=7, partitions=2), window=2)
    monkeypatch.setattr(sender, "choose_plan", lambda *_: plan)
    return plan
