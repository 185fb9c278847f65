import pytest

from tests.support.isp import Isp
from tests.support.shutoff_scenario import ShutoffScenario


@pytest.fixture
def isp(tmp_path):
    made = Isp(tmp_path)
    yield made
    made.close()


@pytest.fixture
def s(isp):
    return ShutoffScenario(isp)
