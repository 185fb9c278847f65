import pytest

from tests.support.etcd import PROGRAMS, Site, running


@pytest.fixture(scope="session", params=PROGRAMS)
def program(request):
    return request.param


@pytest.fixture(scope="session")
def etcd(tmp_path_factory, program):
    with running(tmp_path_factory.mktemp("etcd"), program=program) as started:
        yield started


@pytest.fixture
def site(etcd):
    with Site(etcd) as opened:
        yield opened
