"""Labs and load for the benchmarks."""

import multiprocessing
import secrets
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from apnactl.errors import UserError
from apnactl.lab import setup, topology
from apnactl.lab.lab import Lab
from apnactl.runtime import config
from apnactl.runtime.shipped import shipped

NAME = "server.apna.test"

_TOPOLOGIES = shipped("apnactl") / "lab/topologies"


@contextmanager
def running(
    name: str = "two-as",
    extra: str = "",
    by_role: Mapping[str, str] = {},
    changes: Mapping[str, str] = {},
) -> Iterator[Lab]:
    """Runs a lab. `by_role` gives a line of configuration to add to each node of a role.

    `changes` maps text of the topology to what replaces it.
    """
    text = (_TOPOLOGIES / f"{name}.toml").read_text() + extra
    for role, line in by_role.items():
        text = text.replace(f'role = "{role}"', f'role = "{role}"\n{line}')
    for old, new in changes.items():
        text = text.replace(old, new)
    with running_text(text) as lab:
        yield lab


@contextmanager
def running_text(text: str) -> Iterator[Lab]:
    lab = Lab(f"bench-{secrets.token_hex(3)}")
    setup.up(lab, config.parse(text, _TOPOLOGIES / "edited.toml", topology.Topology))
    try:
        yield lab
    finally:
        lab.down()


def require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise UserError(otherwise, "Run the tests")


def program(name: str) -> str:
    """Returns the path of a program that `scripts/setup --tests` has unpacked."""
    return str(Path(sysconfig.get_path("scripts"), name))


@contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """Runs a load in a process of its own, which does not share our interpreter's lock."""
    process = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()
