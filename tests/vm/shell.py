"""Runs in the guest, and executes the commands that arrive on a serial port.

A request is a line of JSON with a command and the size of its input, and then that input.
"""

import json
import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    port = Path(sys.argv[1]).open("r+b", buffering=0)  # noqa: SIM115
    with open(port.fileno(), "rb") as requests, open(port.fileno(), "wb") as replies:  # noqa: PTH123
        reply = "ready"
        while True:
            replies.write(f"{json.dumps(reply)}\n".encode())
            replies.flush()
            command, size = json.loads(requests.readline())
            done = subprocess.run(
                ["sh", "-ec", command], input=requests.read(size), capture_output=True
            )
            printed = (it.decode(errors="replace") for it in (done.stdout, done.stderr))
            reply = done.returncode, *printed
