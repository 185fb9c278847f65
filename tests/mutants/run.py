"""Removes each check in turn, in a copy of the tree, and names the first test that fails."""

import argparse
import importlib
import os
import re
import shutil
import sys
import tempfile
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

import pytest

from tests.mutants import agent, host, router
from tests.mutants.mutant import ROOT

MUTANTS = router.MUTANTS + agent.MUTANTS + host.MUTANTS
_COPIED = ("apnactl", "policies", "tests", "xdp")
# Importing these takes longer than most of the tests, so it is done once and each run is a fork.
_LIBRARIES = ("hypothesis.strategies", "msgspec", "nacl.bindings", "prometheus_client", "pyroute2")


@contextmanager
def copy_of_the_tree():
    for name in _LIBRARIES:
        importlib.import_module(name)
    with tempfile.TemporaryDirectory(prefix="apnactl-mutant-") as name:
        for directory in _COPIED:
            shutil.copytree(ROOT / directory, Path(name, directory))
        shutil.copy(ROOT / "pyproject.toml", name)
        yield Path(name)


def _run_tests(copy, tests):
    os.chdir(copy)
    os.dup2(os.open("output", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), sys.stdout.fileno())
    os.environ["PYTHONPATH"] = sys.path[0] = str(copy)  # the compiler is a child process
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    sys.dont_write_bytecode = True  # or one mutant's could pass for the next one's
    for name in [it for it in sys.modules if it.partition(".")[0] in _COPIED]:
        del sys.modules[name]
    sys.exit(pytest.main(["-p", "pytest_timeout", "--exitfirst", "--quiet", "--tb=line", *tests]))


def first_failure(copy, tests):
    """None if all pass. What does not compile or load shows nothing about a test, and raises."""
    child = get_context("fork").Process(target=_run_tests, args=(copy, tests))
    child.start()
    child.join()
    output = (copy / "output").read_text()
    failed = re.search(r"^FAILED (.+?)(?: - .*)?$", output, re.MULTILINE)
    if child.exitcode and (not failed or "XDP program did not load" in output):
        raise RuntimeError(f"the tests did not run:\n{output}")
    return failed and failed[1]


def is_caught(copy, mutant):
    (copy / mutant.path).write_text(mutant.mutated)
    try:
        failure = first_failure(copy, mutant.tests)
    except RuntimeError as error:
        print(f"{mutant.name}\n    NOT TRIED: {error}", flush=True)
        return False
    finally:
        shutil.copy2(ROOT / mutant.path, copy / mutant.path)
    print(f"{mutant.name}\n    {failure or 'SURVIVED'}", flush=True)
    return bool(failure)


def main():
    parser = argparse.ArgumentParser(prog="scripts/mutants", description=__doc__)
    parser.add_argument("words", nargs="*", help="only the checks whose name has one of these")
    words = parser.parse_args().words or [""]
    chosen = [it for it in MUTANTS if any(word in it.name for word in words)]
    if not chosen:
        parser.error("no check has such a name")
    with copy_of_the_tree() as copy:
        if failure := first_failure(copy, sorted({test for it in chosen for test in it.tests})):
            sys.exit(f"{failure} fails with every check in place")
        caught = sum(is_caught(copy, it) for it in chosen)
    print(f"{caught} of {len(chosen)} removals made a test fail")
    sys.exit(caught < len(chosen))


if __name__ == "__main__":
    main()
