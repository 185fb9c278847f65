import logging
import subprocess
import sys

from apnactl.runtime import logs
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


def test_no_message_can_begin_another_line_of_the_log():
    record = logging.makeLogRecord({"msg": "a\nb\x1b[2J", "levelname": "INFO"})
    assert logs._Formatter(as_json=False).format(record).endswith(r" info a\nb\x1b[2J")
    assert "\n" not in logs._Formatter(as_json=True).format(record)
