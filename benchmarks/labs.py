"""Labs and load for the benchmarks."""

import multiprocessing
import secrets
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from apnactl.errors import UserError
from apnactl.lab import setup, topology
from apnactl.lab.lab import Lab
from apnactl.lab.node import LabNode
from apnactl.system import admin, config
from apnactl.system.shipped import shipped

NAME = "server.apna.test"


@contextmanager
def running(
    name: str = "two-as", extra: str = "", by_role: Mapping[str, str] = {}
) -> Iterator[Lab]:
    """`by_role` has a line to add to each node of a role."""
    lab = Lab(f"bench-{secrets.token_hex(3)}")
    path = shipped("apnactl") / f"lab/topologies/{name}.toml"
    text = path.read_text() + extra
    for role, line in by_role.items():
        text = text.replace(f'role = "{role}"', f'role = "{role}"\n{line}')
    setup.up(lab, config.parse(text, path, topology.Topology))
    try:
        yield lab
    finally:
        lab.down()


def require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise UserError(otherwise, "Run the tests")


def program(name: str) -> str:
    """One that `scripts/setup --tests` has unpacked."""
    return str(Path(sysconfig.get_path("scripts"), name))


def ask(node: LabNode, command: str, **arguments: object) -> Any:
    return admin.call(next(node.run_dir.glob("*.sock")), command, **arguments)


@contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """In a process of its own, so that it does not share our interpreter's lock."""
    process = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()
