import subprocess

import pytest

from apnactl.lab.knot import executable
from apnactl.lab.waiting import eventually
from tests.dns.zones import Host, Zones


@pytest.fixture(scope="module")
def zones(tmp_path_factory):
    zones = Zones(tmp_path_factory.mktemp("knot"))
    with subprocess.Popen([executable() or "knotd", "--config", zones.config]) as server:
        try:
            eventually(lambda: server.poll() is not None or zones.is_ready())
            zones.delegate()
            yield zones
        finally:
            server.kill()


@pytest.fixture
def host(zones):
    return Host(zones)
