"""The tunnel's baseline: `wireguard-go` between the lab's two hosts, through the same routers.

It is the build in Debian's backports, which has TUN and UDP offloads. Debian 12's own has none.
"""

import secrets
import subprocess
from base64 import b64encode
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from pyroute2 import IPRoute

from apnactl.crypto.primitives import ExchangeKey
from apnactl.lab.lab import Lab
from apnactl.lab.node import LabNode
from apnactl.lab.waiting import eventually
from apnactl.linux import links
from benchmarks.labs import program

CLIENT, SERVER = "10.0.0.1", "10.0.0.2"

_PORT = 51820


class _End:
    def __init__(self, node: LabNode, address: str) -> None:
        self.node, self.address = node, address
        self.device = f"wg-{secrets.token_hex(4)}"  # its control socket is not in the namespace
        self.key = ExchangeKey.generate()

    @contextmanager
    def running(self) -> Iterator[int]:
        with self.node.entered():
            command = [program("wireguard-go-bookworm-backports"), "--foreground", self.device]
            daemon = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.STDOUT)
        with daemon, ExitStack() as stack:
            stack.callback(daemon.terminate)
            eventually(Path(f"/run/wireguard/{self.device}.sock").exists)
            self._set("listen-port", str(_PORT), "private-key", "/dev/stdin", stdin=self.key.secret)
            with self.node.entered(), IPRoute() as netlink:
                index = links.index_of(self.device)
                netlink.addr("add", index=index, address=self.address, prefixlen=24)
                netlink.link("set", index=index, state="up")
            yield daemon.pid

    def meet(self, other: "_End") -> None:
        peer = "peer", b64encode(other.key.public).decode()
        endpoint = f"{other.node.addresses['eth0']}:{_PORT}"
        self._set(*peer, "remove", *peer, "allowed-ips", other.address, "endpoint", endpoint)

    def _set(self, *words: str, stdin: bytes = b"") -> None:
        command = [program("wg"), "set", self.device, *words]
        subprocess.run(command, input=b64encode(stdin), check=True)


class WireGuard:
    def __init__(self, lab: Lab, stack: ExitStack) -> None:
        self._client, self._server = _End(lab["client"], CLIENT), _End(lab["server"], SERVER)
        self.client_pid = stack.enter_context(self._client.running())
        stack.enter_context(self._server.running())
        self.forget_session()

    def forget_session(self) -> None:
        """Drops the session, so that the next packet needs a handshake."""
        self._client.meet(self._server)
        self._server.meet(self._client)
