"""Chooses and orders the tests, and keeps each from harming the next."""

import os
import random
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from apnactl.lab.lab import Lab
from apnactl.router.program import compiled

# The same examples on every run, and no verdict that depends on the machine's speed.
settings.register_profile("steady", derandomize=True, deadline=None, database=None)
settings.register_profile("long", max_examples=2000, deadline=None, database=None)
settings.load_profile("steady")

# System tests need root or another program, such as etcd. All others are unit tests.
# These paths hold only system tests. The longest come first, and start first, so that no worker
# begins a long file while the others finish.
_SYSTEM_PATHS = (
    "tests/deploy/",
    "tests/leaks/",
    "tests/lab/test_cluster.py",
    "tests/lab/test_failover.py",
    "tests/demo/",
    "tests/faults/",
    "tests/compatibility/",
    "tests/lab/",
    "tests/dashboards/",
    "tests/store/test_etcd",
    "tests/router/",
    "tests/benchmarks/",
    "tests/interop/",
)
# Elsewhere, a system test has the marker `system` or uses one of these fixtures.
_SYSTEM_FIXTURES = {"captures", "etcd", "lab", "radius", "zones"}

# Each value of these parametrised fixtures starts a lab, a server or a state of the agent.
_COSTLY_PARAMETERS = ("program", "protocol", "release", "works")


def pytest_addoption(parser):
    parser.addoption("--unit", action="store_true", help="run only the tests that need no root")


def pytest_configure(config):
    """Lets all workers share one directory of compiled routers, which lasts for this run."""
    config.addinivalue_line("markers", "system: needs root or another program")
    config.addinivalue_line("markers", "ruins_lab: leaves its module's lab unfit for other tests")
    if compiled.VARIABLE not in os.environ:
        directory = tempfile.TemporaryDirectory(prefix="apnactl-compiled-")
        config.add_cleanup(directory.cleanup)
        os.environ[compiled.VARIABLE] = directory.name


def pytest_ignore_collect(collection_path, config):
    """Keeps `--unit` from importing system tests, whose prerequisites may be missing."""
    path = os.path.relpath(collection_path, config.rootpath)
    if collection_path.is_dir():
        path += "/"
    if config.getoption("unit") and path.startswith(_SYSTEM_PATHS):
        return True
    return None


def pytest_itemcollected(item):
    if item.nodeid.startswith(_SYSTEM_PATHS) or _SYSTEM_FIXTURES.intersection(item.fixturenames):
        item.add_marker("system")


@pytest.hookimpl(trylast=True)  # after `--random-order` has shuffled the tests
def pytest_collection_modifyitems(config, items):
    if config.getoption("unit"):
        config.hook.pytest_deselected(items=list(filter(_is_system_test, items)))
        items[:] = [item for item in items if not _is_system_test(item)]
    items[:] = _grouped(items)


def _is_system_test(item):
    return item.get_closest_marker("system") is not None


def _grouped(items):
    """Puts long files first, and tests that share a costly fixture next to each other.

    All else keeps its order, so a shuffle of a file's tests and of its groups survives.
    """
    files = {}
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        group = tuple(id(parameters.get(name)) for name in _COSTLY_PARAMETERS)
        files.setdefault(item.nodeid.partition("::")[0], {}).setdefault(group, []).append(item)
    paths = sorted(files, key=_rank)
    return [item for path in paths for group in files[path].values() for item in group]


def _rank(path):
    ranks = (rank for rank, prefix in enumerate(_SYSTEM_PATHS) if path.startswith(prefix))
    return next(ranks, len(_SYSTEM_PATHS))


def pytest_runtest_setup(item):
    if _is_system_test(item) and os.geteuid() != 0:
        remedy = "run `sudo scripts/test`, or `scripts/test --unit` for the unit tests alone"
        pytest.fail(f"system tests need root: {remedy}", pytrace=False)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Takes the lab down after a test that failed or has `ruins_lab`. The next gets a new one."""
    report = yield
    lab = item.funcargs.get("lab") if report.when == "call" else None
    if not isinstance(lab, Lab):
        return report
    if report.failed:
        for node in lab.nodes.values():
            if node.log.exists():
                report.sections.append((f"log of {node.name}", node.log.read_text()[-2000:]))
    if report.failed or item.get_closest_marker("ruins_lab"):
        request = item._request  # pytest has no public way to end a fixture early
        item.addfinalizer(lambda: request._get_active_fixturedef("lab").finish(request))
    return report


@pytest.fixture(scope="session", autouse=True)
def watchdog(tmp_path_factory):
    """Returns the directory in which daemons report that they have blocked their event loop."""
    reports = tmp_path_factory.mktemp("watchdog")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("APNACTL_TEST_WATCHDOG", str(reports))
        patch.setenv("PYTHONPATH", str(Path(__file__).with_name("watchdog")), prepend=os.pathsep)
        yield reports


@pytest.fixture(autouse=True)
def _no_daemon_has_blocked(watchdog):
    yield
    for report in watchdog.iterdir():
        text = report.read_text()
        report.unlink()
        pytest.fail(text[:4000], pytrace=False)


@pytest.fixture(autouse=True)
def seeded_timers(monkeypatch):
    monkeypatch.setattr("apnactl.transport.timers._random", random.Random(1))
