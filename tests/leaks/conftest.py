import pytest

from tests.leaks.desktop import Desktop
from tests.leaks.world import World
from tests.support.labs import TWO_AS, run_on, running, with_keys

SETTINGS = """config = 'dns.local_domains = ["lan", "office.unsigned.test"]'"""


@pytest.fixture(scope="module")
def lab():
    """As on a real machine, the client's default route would take anything in clear."""
    with running(with_keys(TWO_AS, client=SETTINGS)) as up:
        run_on(up, "client", *["ip", "route", "add", "default", "via", "198.51.100.1"], check=True)
        yield up


@pytest.fixture(scope="module")
def world(lab, tmp_path_factory):
    with World(lab, tmp_path_factory.mktemp("world")) as made:
        yield made


@pytest.fixture(scope="module")
def desktop(lab, tmp_path_factory):
    with Desktop(lab, tmp_path_factory.mktemp("desktop")) as booted:
        yield booted
