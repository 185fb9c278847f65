import os

import pytest
from hypothesis import settings

# The same examples on every run, and no verdict that depends on the machine's speed.
settings.register_profile("steady", derandomize=True, deadline=None, database=None)
settings.load_profile("steady")


def pytest_sessionstart():
    if os.geteuid() != 0:
        pytest.exit("the tests make namespaces and load BPF: run `sudo scripts/test`", returncode=1)
