"""Makes an empty network namespace, and configures it with `ip`."""

import subprocess
from contextlib import contextmanager

from pyroute2 import netns

from apnactl.linux import namespaces
from tests.support.labs import tool, unique_name


def ip(*commands):
    """Runs commands such as "link set lo up" through `ip`, and returns their output."""
    run = [tool("ip"), "-batch", "-"]
    lines = "".join(f"{command}\n" for command in commands)
    return subprocess.run(run, input=lines, check=True, capture_output=True, text=True).stdout


@contextmanager
def empty_namespace():
    netns.create(name := unique_name())
    try:
        with namespaces.entered(name):
            yield
    finally:
        namespaces.remove(name)
