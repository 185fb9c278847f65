import pytest

from tests.support.etcd import Site, running


@pytest.fixture(scope="session")
def etcd(tmp_path_factory):
    with running(tmp_path_factory.mktemp("etcd")) as started:
        yield started


@pytest.fixture
def site(etcd):
    with Site(etcd) as opened:
        yield opened
