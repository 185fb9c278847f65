"""What a program gets from the host agent."""

import json
import subprocess
import sysconfig
from pathlib import Path

from apnactl.errors import UserError
from apnactl.lab.lab import Lab
from benchmarks.labs import NAME, ask, running
from benchmarks.rows import Row


def measure(rounds: int) -> list[Row]:
    with running() as direct, running("access-point") as shared:
        labs = {
            lab: ask(lab["client"], "resolve", name=NAME)["address"] for lab in (shared, direct)
        }
        samples = [[_stream(*it) for it in labs.items()] for _ in range(rounds)]
    through_ap, without = map(max, zip(*samples, strict=True))
    return [Row("tunnel/through-ap", "Mbit/s", through_ap, without)]


def _stream(lab: Lab, address: str, seconds: int = 3) -> float:
    """The rate at which the server received one TCP stream."""
    iperf3 = Path(sysconfig.get_path("scripts"), "iperf3")
    with lab["server"].entered():
        server = subprocess.Popen(
            [iperf3, "-s1", "--forceflush"], stdout=subprocess.PIPE, text=True
        )
    with server:
        try:
            next(line for line in server.stdout or () if "listening" in line)
            with lab["client"].entered():
                options = ["-c", address, "-t", str(seconds), "--json"]
                done = subprocess.run([iperf3, *options], capture_output=True, timeout=60)
        finally:
            server.kill()
    if "error" in (result := json.loads(done.stdout)):
        raise UserError(f"iperf3 failed: {result['error']}", "See the lab's logs")
    return float(result["end"]["sum_received"]["bits_per_second"]) / 1e6
