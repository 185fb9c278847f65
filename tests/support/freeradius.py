"""Runs a real FreeRADIUS on the loopback interface of the caller's network namespace."""

import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from tests.support.labs import tool

SECRET = b"shared-with-the-tests"

# With a dictionary of its own and no modules, it needs none of its installed files.
_DICTIONARY = """\
ATTRIBUTE User-Name 1 string
ATTRIBUTE User-Password 2 string encrypt=1
ATTRIBUTE Filter-Id 11 string
ATTRIBUTE Calling-Station-Id 31 string
ATTRIBUTE NAS-Identifier 32 string
ATTRIBUTE Message-Authenticator 80 octets
ATTRIBUTE Auth-Type 1000 integer
ATTRIBUTE Autz-Type 1011 integer
ATTRIBUTE Post-Auth-Type 1014 integer
VALUE Auth-Type Reject 4
VALUE Auth-Type Accept 254
"""

_CONFIG = """\
correct_escapes = true
security {{
    reject_delay = 0
}}
client tests {{
    ipaddr = 127.0.0.1
    secret = {secret}
    require_message_authenticator = yes
}}
modules {{
}}
server default {{
    listen {{
        type = auth
        ipaddr = 127.0.0.1
        port = {port}
    }}
    authorize {{
        update {{
            &control:Auth-Type := Reject
            &reply:Message-Authenticator := 0x00
        }}
{users}
    }}
}}
"""

_USER = """\
        if ((&User-Name == {name}) && (&User-Password == {password})) {{
            update {{
                &control:Auth-Type := Accept
                {reply}
            }}
        }}
"""


@contextmanager
def freeradius(directory, users, port=None):
    """`users` maps a name to its password, as text or bytes, and its Filter-Id or None."""
    directory, port = Path(directory), port or free_port()
    rules = "".join(_rule(name, *entry) for name, entry in users.items())
    directory.mkdir(parents=True, exist_ok=True)
    (directory / "dictionary").write_text(_DICTIONARY)
    (directory / "radiusd.conf").write_text(
        _CONFIG.format(secret=SECRET.decode(), port=port, users=rules)
    )
    log = directory / "radiusd.log"
    log.write_text("")
    command = [tool("freeradius"), "-f", "-d", directory, "-D", directory, "-l", log]
    with log.open("a") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output)
    try:
        _wait_until_ready(process, log)
        yield "127.0.0.1", port
    finally:
        process.kill()
        process.wait()


def free_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _rule(name, password, filter_id):
    reply = "" if filter_id is None else f"&reply:Filter-Id := {_quoted(filter_id)}"
    return _USER.format(name=_quoted(name), password=_quoted(password), reply=reply)


def _quoted(text):
    """Quotes a value for the configuration, in octal so that any byte may occur."""
    data = text.encode() if isinstance(text, str) else text
    return '"' + "".join(f"\\{byte:03o}" for byte in data) + '"'


def _wait_until_ready(process, log):
    deadline = time.monotonic() + 30
    while "Ready to process requests" not in log.read_text():
        assert process.poll() is None, f"FreeRADIUS ended:\n{log.read_text()}"
        assert time.monotonic() < deadline, f"FreeRADIUS is not ready:\n{log.read_text()}"
        time.sleep(0.01)
