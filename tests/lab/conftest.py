import pytest

from tests.support.labs import Sockets, running


@pytest.fixture(scope="module")
def lab():
    with running() as up:
        yield up


@pytest.fixture
def sockets(lab):
    with Sockets(lab) as opened:
        yield opened
