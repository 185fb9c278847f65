"""The demo: from a package installed outside the checkout, and when it is interrupted."""

import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from apnactl.lab.node import APNACTL
from apnactl.lab.waiting import eventually
from apnactl.router.program import compiled
from tests.support.labs import traces

CHECKOUT = Path(__file__).parents[2]


def as_a_user():
    ours = "PYTHONPATH", "PYTHONDONTWRITEBYTECODE", compiled.VARIABLE
    return {key: value for key, value in os.environ.items() if key not in ours}


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, env=as_a_user(), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def repository(tmp_path):
    """What a commit of the working tree would hold."""
    copy = tmp_path / "repository"
    listing = "git", "-c", "safe.directory=*", "ls-files", "-z", "-co", "--exclude-standard"
    for name in run(*listing, cwd=CHECKOUT).split("\0"):
        if (CHECKOUT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, copy / name)
    run("git", "init", "--quiet", cwd=copy)
    run("git", "add", ".", cwd=copy)
    identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    run("git", *identity, "-c", "commit.gpgsign=false", "commit", "-qm", "Snapshot", cwd=copy)
    return copy


def wheel_of(repository):
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", "../dist", cwd=repository)
    (wheel,) = repository.parent.glob("dist/*.whl")
    names = set(zipfile.ZipFile(wheel).namelist())
    for directory in ("xdp", "policies", "dashboards"):
        files = [path for path in (repository / directory).rglob("*") if path.is_file()]
        assert files
        assert {f"apnactl/shipped/{path.relative_to(repository)}" for path in files} <= names
    assert any(name.startswith("apnactl/_speedups/_native.") and ".so" in name for name in names)
    return wheel


def test_without_a_compiler_the_package_still_builds(repository, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", "../dist", cwd=repository)
    (wheel,) = repository.parent.glob("dist/*-py3-none-any.whl")
    assert not any(name.endswith(".so") for name in zipfile.ZipFile(wheel).namelist())


@pytest.mark.timeout(600)
def test_the_demo_passes_when_installed_from_git_which_gives_what_the_wheel_has(
    repository, tmp_path
):
    wheel = zipfile.ZipFile(wheel_of(repository))
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=tmp_path)
    pip = sys.executable, "-m", "pip", "--python", "venv/bin/python"
    run(*pip, "install", "--no-compile", f"git+{repository.as_uri()}", cwd=tmp_path)
    shutil.rmtree(repository)
    (site,) = tmp_path.glob("venv/lib/*/site-packages")
    installed = {str(it.relative_to(site)) for it in site.glob("apnactl/**/*") if it.is_file()}
    assert installed <= set(wheel.namelist())
    for name in wheel.namelist():
        assert name.endswith("/RECORD") or (site / name).read_bytes() == wheel.read(name), name

    story = run("venv/bin/apnactl", "demo", cwd=tmp_path)
    assert [line[:2] for line in story.splitlines() if line[:1].isdigit()] == [
        f"{step}." for step in range(1, 8)
    ]
    assert "All 21 checks passed" in story


@pytest.mark.parametrize(
    ("how", "cue"),
    [(signal.SIGINT, "Building"), (signal.SIGINT, "3. "), (signal.SIGTERM, "router compiles")],
)
def test_an_interrupted_demo_leaves_nothing(how, cue):
    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    before = traces("apna-demo")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = as_a_user() if cue == "router compiles" else None
    with subprocess.Popen(
        [*APNACTL, "demo"], env=environment, preexec_fn=as_in_a_terminal, **pipes
    ) as demo:
        if cue == "router compiles":
            eventually(
                lambda: any("/bpf " in str(t) for t in traces("apna-demo") if t not in before), 60
            )
        else:
            assert any(cue in line for line in demo.stdout)
            eventually(lambda: traces("apna-demo") != before)
        demo.send_signal(how)
        _, said = demo.communicate()
    assert (demo.returncode, said.strip()) == (128 + how, "")
    assert traces("apna-demo") == before
