"""The first connection between two ASes that have never met, beside that between pinned ones."""

import socket
import statistics
import subprocess
import time

from apnactl.lab import probes
from apnactl.wire import introduction
from benchmarks.labs import NAME, running
from benchmarks.rows import Row

_FIREWALL = f"""
table inet filter {{
    chain input {{ type filter hook input priority 0; tcp dport {introduction.PORT} drop; }}
}}"""


def measure(rounds: int) -> list[Row]:
    def median(proof: str, rules: str = "") -> float:
        return statistics.median(_first_connection(proof, rules) for _ in range(rounds))

    pinned = median("pinned")
    return [
        Row("first-connection/rpki", "ms", median("rpki"), pinned),
        Row("first-connection/dnssec", "ms", median("dnssec"), pinned),
        Row("first-connection/rpki/introduction-dropped", "ms", median("rpki", _FIREWALL), pinned),
    ]


def _first_connection(proof: str, rules: str) -> float:
    """Returns the milliseconds for a look-up of the name and a TCP handshake, in a new lab."""
    with (
        running("internet", changes={'proof = "rpki"': f'proof = "{proof}"'}) as lab,
        probes.socket_on(lab["server"], socket.SOCK_STREAM) as listener,
        probes.socket_on(lab["client"], socket.SOCK_STREAM) as caller,
    ):
        with lab["router-b"].entered():
            subprocess.run(["nft", "-f", "-"], input=rules, text=True, check=True)
        listener.listen()
        began = time.monotonic()
        address = probes.ask(lab["client"], "resolve", name=NAME)["address"]
        caller.connect((address, listener.getsockname()[1]))
        return 1000 * (time.monotonic() - began)
