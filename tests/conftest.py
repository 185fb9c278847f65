import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from apnactl.router import compiled

# The same examples on every run, and no verdict that depends on the machine's speed.
settings.register_profile("steady", derandomize=True, deadline=None, database=None)
settings.register_profile("long", max_examples=2000, deadline=None, database=None)
settings.load_profile("steady")

# The long files are handed out first, so that no worker begins one as the others finish.
_FIRST = (
    "tests/deploy/",
    "tests/leaks/",
    "tests/lab/test_cluster",
    "tests/test_demo",
    "tests/faults/",
    "tests/compatibility/",
    "tests/lab/",
    "tests/dashboards/",
    "tests/store/",
    "tests/router/",
    "",
)


def pytest_configure(config):
    """Each run compiles each variant of the router anew, but only once. Workers inherit this."""
    if compiled.VARIABLE not in os.environ:
        directory = tempfile.TemporaryDirectory(prefix="apnactl-compiled-")
        config.add_cleanup(directory.cleanup)
        os.environ[compiled.VARIABLE] = directory.name


@pytest.fixture(scope="session", autouse=True)
def watchdog(tmp_path_factory):
    """Where daemons report that they have blocked their event loop."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("APNACTL_TEST_WATCHDOG", str(reports := tmp_path_factory.mktemp("watchdog")))
        patch.setenv("PYTHONPATH", str(Path(__file__).with_name("watchdog")), prepend=os.pathsep)
        yield reports


@pytest.fixture(autouse=True)
def _no_daemon_has_blocked(watchdog):
    yield
    for report in watchdog.iterdir():
        text = report.read_text()
        report.unlink()
        pytest.fail(text[:4000], pytrace=False)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [*map(item.nodeid.startswith, _FIRST)].index(True))


def pytest_sessionstart():
    if os.geteuid() != 0:
        pytest.exit("the tests make namespaces and load BPF: run `sudo scripts/test`", returncode=1)
