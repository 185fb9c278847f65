import pytest

from tests.support.isp import Isp


@pytest.fixture
def isp(tmp_path):
    made = Isp(tmp_path)
    yield made
    made.store.close()
