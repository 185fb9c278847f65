import pytest

from apnactl.lab.lab import Lab
from tests.support.labs import Sockets, running


@pytest.fixture(scope="module")
def lab():
    with running() as up:
        yield up


@pytest.fixture
def sockets(lab):
    with Sockets(lab) as opened:
        yield opened


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """A test that fails may leave its lab broken, so the next gets a new one."""
    report = yield
    if report.when == "call" and report.failed and isinstance(item.funcargs.get("lab"), Lab):
        for node in item.funcargs["lab"].nodes.values():
            if node.log.exists():
                report.sections.append((f"log of {node.name}", node.log.read_text()[-2000:]))
        request = item._request  # pytest has no public way to end a fixture early
        item.addfinalizer(lambda: request._get_active_fixturedef("lab").finish(request))
    return report
