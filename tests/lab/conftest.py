import pytest

from tests.support.labs import Sockets, running, turn_blocks_off


@pytest.fixture(scope="module")
def lab():
    with running() as up:
        turn_blocks_off(up["router-a"])  # or a test would depend on the shutoffs before it
        yield up


@pytest.fixture
def sockets(lab):
    with Sockets(lab) as opened:
        yield opened
