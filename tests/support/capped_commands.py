"""Runs each line of its input, `[PROGRAM |] apnactl ...`, with memory and processor time capped.

Each runs in a fork, which saves importing everything again. The answer is a line of JSON: the exit
status, the output and the errors.
"""

import importlib
import json
import os
import resource
import shlex
import subprocess
import sys
from tempfile import TemporaryFile

from apnactl.cli.main import main

CAPS = {resource.RLIMIT_AS: 400 << 20, resource.RLIMIT_CPU: 10}


def run(line):
    feeder, _, command = line.rpartition(" | ")
    with (
        subprocess.Popen(shlex.split(feeder or "true"), stdout=subprocess.PIPE) as fed,
        TemporaryFile("w+") as output,
        TemporaryFile("w+") as errors,
    ):
        if not (pid := os.fork()):
            for fd, file in enumerate((fed.stdout, output, errors)):
                os.dup2(file.fileno(), fd)
            for kind, cap in CAPS.items():
                resource.setrlimit(kind, (cap, cap))
            sys.argv = shlex.split(command)
            main()  # which exits
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        output.seek(0)
        errors.seek(0)
        return status, output.read(), errors.read()


if __name__ == "__main__":
    for module in ("isp.daemon", "admin.subscriber_csv", "host.daemon", "host.join", "lab.setup"):
        importlib.import_module(f"apnactl.{module}")
    for line in sys.stdin:
        print(json.dumps(run(line)), flush=True)
