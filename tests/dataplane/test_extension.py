"""Builds the C extension from copies of its sources: a stale one, and one with sanitizers."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.speedups import ROOT, build, copy_sources

SANITIZERS = "-O1 -g -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
BEHAVIOUR = ["tests/dataplane/test_forwarder.py", "tests/relay/test_routes.py"]
COMPARISONS = [f"tests/dataplane/test_{it}.py" for it in ("speedups", "link", "flow_entry")]


def run_tests(tree, arguments, **variables):
    variables |= {"PYTHONPATH": str(tree), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    options = "-p", "pytest_timeout", "-p", "no:cacheprovider", "-xq", "--capture=sys"
    command = sys.executable, "-m", "pytest", *options, *arguments
    return subprocess.run(
        command, cwd=tree, env=os.environ | variables, capture_output=True, text=True
    )


@pytest.fixture
def sanitized(tmp_path, monkeypatch):
    """Returns a function that builds the copy in `tmp_path` with sanitizers, and runs tests."""
    copy_sources(tmp_path, "apnactl", "policies", "tests")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)

    def run(*arguments):
        build(tmp_path, SANITIZERS, monkeypatch)
        runtime = subprocess.check_output(["cc", "-print-file-name=libasan.so"], text=True)
        return run_tests(
            tmp_path,
            arguments,
            LD_PRELOAD=runtime.strip(),
            PYTHONMALLOC="malloc",  # so that each object has guard zones
            ASAN_OPTIONS="detect_leaks=0:malloc_context_size=0",  # Python frees little at its exit
        )

    return run


@pytest.mark.system
def test_the_sanitizers_find_nothing(sanitized):
    done = sanitized(*COMPARISONS, *BEHAVIOUR, "-k", "not python")
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.system
def test_they_would_find_an_overflow(sanitized, tmp_path):
    source = tmp_path / "apnactl/_speedups/signer.h"
    source.write_text(source.read_text().replace("[MAX_SIZE + SLACK]", "[MAX_SIZE + SLACK - 1]"))
    done = sanitized(COMPARISONS[0], "-k", "seeds")
    assert "AddressSanitizer: stack-buffer-overflow" in done.stderr


def test_the_references_behave_as_the_extension_must():
    done = run_tests(ROOT, BEHAVIOUR, APNACTL_PURE_PYTHON="1")
    assert done.returncode == 0, done.stdout + done.stderr


def test_one_that_is_turned_off_or_was_compiled_from_other_sources_is_not_used(
    tmp_path, monkeypatch
):
    def language(**variables):
        command = sys.executable, "-c", "from apnactl import _speedups; print(_speedups.LANGUAGE)"
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True
        )
        return done.stdout, "Install apnactl again" in done.stderr

    copy_sources(tmp_path, "apnactl/_speedups")
    (tmp_path / "apnactl/__init__.py").touch()
    build(tmp_path, "-O0", monkeypatch)
    assert language() == ("c\n", False)
    assert language(APNACTL_PURE_PYTHON="1") == ("python\n", False)
    (tmp_path / "apnactl/_speedups/link.h").write_text("/* newer */")
    assert language() == ("python\n", True)
