"""One real request to each of the services that share a daemon with the management service."""

import time
from collections.abc import Callable
from contextlib import ExitStack

import dns.message
import dns.query
import dns.rcode

from apnactl.control.subscribers import accounts
from apnactl.crypto.mac import MacAlgorithm
from apnactl.crypto.primitives import ExchangeKey
from apnactl.dataplane.addresses import AddressPlan
from apnactl.host import config as host_config
from apnactl.isp import config as as_config
from apnactl.isp.state import open_store
from apnactl.lab import probes
from apnactl.lab.lab import Lab
from apnactl.lab.probes import ask
from apnactl.store.records import RegistryKey
from apnactl.wire.bootstrap import HostSide, Method, Request
from apnactl.wire.packet import dotted
from benchmarks.bootstraps import bootstrap
from benchmarks.labs import NAME, require
from benchmarks.ms_hosts import ADDRESSES


class Others:
    """Requests to the other services. Each method prepares one, and returns the call to time."""

    def __init__(self, lab: Lab, stack: ExitStack) -> None:
        self._client, self._router, self._server = lab["client"], lab["router-a"], lab["server"]
        self._stack = stack
        self._config = as_config.load(self._router.config)
        self._store = stack.enter_context(open_store(self._config))
        self._newcomers = 0
        self._sink = stack.enter_context(probes.socket_on(self._server))
        self._sink.bind(("", 0))

    def prepare(self) -> dict[str, Callable[[], object]]:
        return {
            "registry": self._bootstrap(),
            "aa": self._shutoff(),
            "dns": self._query(),
            "admin": lambda: ask(self._router, "listeners"),
            "healthz": self._health,
        }

    def _health(self) -> None:
        require(probes.http_get(self._router, "/healthz")[0] == 200, "the AS is not healthy")

    def _bootstrap(self) -> Callable[[], None]:
        self._newcomers += 1
        name = accounts.add(self._store, f"newcomer-{self._newcomers}", time.time()).name
        token = accounts.invite(self._store, name, time.time())
        request = Request(Method.INVITATION, token, 0, (MacAlgorithm.SIPHASH,))
        key = ExchangeKey(self._store.require(RegistryKey).secret).public
        side = HostSide(ExchangeKey.generate(), key)
        link = self._stack.enter_context(probes.socket_on(self._client))
        link.bind((str(ADDRESSES[-1 - self._newcomers]), 0))
        link.connect((str(self._config.inside_address), self._config.registry_port))
        return lambda: bootstrap(link, side, request)

    def _shutoff(self) -> Callable[[], object]:
        address = ask(self._client, "resolve", name=NAME)["address"]
        link = self._stack.enter_context(probes.socket_on(self._client))
        link.sendto(b"unwanted", (address, self._sink.getsockname()[1]))
        ports = self._sink.getsockname()[1], self._sink.recvfrom(64)[1][1]
        flows = ask(self._server, "flows")
        flow = [it for it in flows if (it["local_port"], it["peer_port"]) == ports][-1]
        return lambda: ask(self._server, "shutoff", flow_id=flow["id"])

    def _query(self) -> Callable[[], None]:
        """Prepares a query straight to the AS's DNS service, past the host's cache."""
        service = dotted(AddressPlan(host_config.load(self._client.config).addresses).dns_service)
        question = dns.message.make_query("apna.test", "SOA")

        def query() -> None:
            with self._client.entered():
                answer = dns.query.udp(question, service, 5)
            require(answer.rcode() == dns.rcode.NOERROR, "the DNS service failed a query")

        return query
