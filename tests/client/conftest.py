from contextlib import closing

import pytest

from tests.support.control_client import Host
from tests.support.isp import Isp


@pytest.fixture
def newcomer(tmp_path, monkeypatch):
    """A host that has not enrolled yet."""
    with closing(Isp(tmp_path)) as isp, closing(Host(isp, monkeypatch)) as made:
        yield made


@pytest.fixture
def host(newcomer):
    return newcomer.join()
