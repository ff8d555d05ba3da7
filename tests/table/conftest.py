import pytest

from tests.table.trips import Stored


@pytest.fixture(scope="session")
def save(tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")

    def save(content, name="data.csv"):
        path = folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture(scope="session")
def put(save):
    return lambda content, name="data.csv", **options: Stored(save(content, name), **options)
