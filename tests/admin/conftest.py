import json

import pytest
from typer.testing import CliRunner

from apnactl.cli.main import app
from apnactl.isp import config as as_config
from apnactl.isp import state, store_init

CONFIG = """aid = "203.0.113.1"
asn = 64496
inside = ["in"]
outside = ["out"]
inside_address = "198.51.100.1"
state_dir = "state"
run_dir = "run"
"""


class Shell:
    """The commands of an AS whose daemon has never run."""

    def __init__(self, directory):
        self.directory, self.config = directory, directory / "as.toml"

    def __call__(self, *arguments, stdin=None):
        environment = {"APNACTL_CONFIG": str(self.config)}
        arguments = list(map(str, arguments))
        done = CliRunner().invoke(app, arguments, stdin, environment, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout_bytes

    def json(self, *arguments, **options):
        return json.loads(self(*arguments, "--json", **options))

    def store(self):
        return state.open_store(as_config.load(self.config))


@pytest.fixture
def sh(tmp_path):
    (tmp_path / "as").mkdir()
    shell = Shell(tmp_path / "as")
    shell.config.write_text(CONFIG)
    store_init.establish(as_config.load(shell.config))
    return shell
