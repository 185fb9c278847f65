from contextlib import closing

import pytest

from tests.support.access_point import AccessPoint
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


@pytest.fixture
def ap(tmp_path, isp):
    with closing(AccessPoint(tmp_path, isp)) as made:
        yield made
