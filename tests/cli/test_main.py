import subprocess
import sys

from tests.support.labs import cli


def test_help_loads_nothing_that_is_slow():
    program = "import sys, apnactl.cli.main; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "typer" in loaded
    assert loaded.isdisjoint({"asyncio", "cryptography", "dns", "msgspec", "pyroute2", "rich"})


def test_the_shell_completes_commands_and_choices():
    def completed(line):
        words = str(len(line.split(" ")) - 1)
        return cli(
            _APNACTL_COMPLETE="complete_bash", COMP_WORDS=line, COMP_CWORD=words
        ).stdout.split()

    assert completed("apnactl subscriber su") == ["suspend"]
    assert completed("apnactl router maps peer") == ["peers", "peer_keys"]
