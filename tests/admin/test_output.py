"""Commands whose standard output is closed, full, cut off or unable to show a name."""

import os
import shlex
import subprocess

import pytest
from msgspec.structs import replace

from apnactl.lab.node import APNACTL
from apnactl.store.records import Login, Subscriber
from tests.support.labs import assert_explained

BROKEN = {
    ">&-": "it is closed",
    ">/dev/full": "No space left",
}


def shell(sh, line, **variables):
    environment = os.environ | {"APNACTL_CONFIG": str(sh.config)} | variables
    command = line.replace("apnactl", shlex.join(APNACTL), 1)
    return subprocess.run(command, shell=True, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("redirection", BROKEN)
@pytest.mark.parametrize(
    "command", ["subscriber export", "as audit --json", "as backup -", "--help"]
)
def test_output_that_cannot_be_written_is_a_clear_failure(sh, command, redirection):
    assert_explained(shell(sh, f"apnactl {command} {redirection}"), BROKEN[redirection])


@pytest.mark.parametrize("redirection", BROKEN)
def test_an_invitation_that_cannot_be_printed_is_not_made(sh, redirection):
    assert_explained(shell(sh, f"apnactl subscriber add x {redirection}"), "no invitation was made")
    assert sh.json("subscriber", "list") == []
    sh("subscriber", "add", "x")
    with sh.store() as store:
        enrolled = replace(store.get(Subscriber, "x"), host_key=bytes(32), suspended=True)
        store.put(enrolled, Login(bytes(32), "x"))
        before = list(store.scan(Subscriber)), list(store.scan(Login))
        assert_explained(shell(sh, f"apnactl subscriber invite x {redirection}"), "no invitation")
        assert (list(store.scan(Subscriber)), list(store.scan(Login))) == before


def test_a_pipe_that_ends_and_a_closed_standard_error_are_no_trouble(sh):
    sh("subscriber", "import", "-", stdin="name\n" + "".join(f"{n:0100}\n" for n in range(2000)))
    done = shell(sh, "apnactl subscriber list | head -1")
    assert (done.stdout.split()[0], done.stderr) == ("NAME", "")
    done = shell(sh, "apnactl as audit --json 2>&-")
    assert (done.returncode, done.stdout[-2:]) == (0, "]\n")


def test_a_name_that_the_terminal_cannot_show_is_escaped(sh):
    sh("subscriber", "add", "Zoë")
    assert "Zo\\xeb" in shell(sh, "apnactl subscriber list", PYTHONIOENCODING="ascii").stdout
