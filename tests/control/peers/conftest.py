import tempfile
from pathlib import Path

import pytest

from apnactl.lab.rpki import Rpki
from tests.support.strangers import HOLDER, SIGNED, UNSIGNED, Finder, ReverseZones, Stranger


@pytest.fixture(scope="module")
def zones(tmp_path_factory):
    with ReverseZones(tmp_path_factory.mktemp("knot")).running() as running:
        yield running


@pytest.fixture(scope="module")
def rpki():
    with tempfile.TemporaryDirectory(dir="/tmp") as directory:  # for rpki-client's own user
        Path(directory).chmod(0o755)
        made = Rpki(Path(directory))
        made.create()
        made.add_holder(HOLDER, ["192.0.2.0/24", "198.0.0.0/8"], ["64496-64511"])
        yield made


@pytest.fixture
def finder(isp, zones, rpki):
    rpki.publish_crl(HOLDER)
    return Finder(isp, zones, rpki)


@pytest.fixture
def signed(zones, rpki):
    return Stranger(zones, rpki, "192.0.2.1", SIGNED)


@pytest.fixture
def unsigned(zones, rpki):
    return Stranger(zones, rpki, "198.51.100.1", UNSIGNED)
