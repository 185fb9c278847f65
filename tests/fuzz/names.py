"""What the resolver reads: any program's question, any server's answer and any resolv.conf."""

import asyncio
from ipaddress import IPv4Network
from pathlib import Path
from tempfile import TemporaryDirectory

import dns.message
import dns.rrset
from dns.rdatatype import RdataType

from apnactl.client.verifier import Verifier
from apnactl.crypto.ephid import Kind
from apnactl.dataplane.addresses import AddressPlan
from apnactl.dns.lookup import Lookup
from apnactl.dns.names import NameTable
from apnactl.dns.resolver.search import SearchList
from apnactl.dns.resolver.stub import Addressee, Resolver
from apnactl.dns.server import QueryInfo
from apnactl.dns.settings import DnsSettings
from apnactl.dns.transport import HEADER_SIZE
from tests.fuzz.target import joined, pieces_of, target
from tests.support.memory import Certifier

MAPPED = "nas.lan."
CERTIFICATE = Certifier(1).credential(Kind.RECEIVE).certificate
PLAN = AddressPlan(IPv4Network("198.18.0.0/15"))


def _exchange(kind, *records):
    query = dns.message.make_query("printer.lan", kind, id=1)
    response = dns.message.make_response(query)
    response.answer = [dns.rrset.from_text(name, 60, "IN", *rest) for name, *rest in records]
    return joined(query.to_wire(), response.to_wire())


@target(
    _exchange("A", ("printer.lan.", "CNAME", MAPPED), (MAPPED, "A", "192.0.2.1")),
    _exchange("MX", ("printer.lan.", "MX", f"1 {MAPPED}"), (MAPPED, "A", "192.0.2.1")),
    _exchange("HTTPS", ("printer.lan.", "HTTPS", f"1 {MAPPED} ipv4hint=192.0.2.1")),
)
def dns_exchange(data):
    """No name has an anchor, so nothing is sent. The mapped name never gets another address."""
    question, answer, *_ = (*pieces_of(data), b"")

    async def handle(directory):
        settings = DnsSettings(trust_anchors=(), local_domains=("lan",))
        names = NameTable({}, lambda: asyncio.sleep(0), PLAN, Path(directory, "names"))
        await names.add(MAPPED, CERTIFICATE)
        lookup = Lookup(settings, PLAN, names, Verifier())
        lookup.is_local = lambda name: True
        resolver = Resolver(settings, PLAN, names, lookup, lambda *_: None)
        resolver.forwarder.to_server = lambda *_: asyncio.sleep(0, answer)
        arrival = QueryInfo(False, ("192.0.2.9", 1), "192.0.2.53", 0)
        return await resolver.handle(question, arrival, Addressee.SERVER, is_local=False)

    if min(len(question), len(answer)) < HEADER_SIZE:  # the sockets take nothing shorter
        return
    with TemporaryDirectory() as directory:
        reply = asyncio.run(handle(directory))
    if reply and reply != answer:
        for section in dns.message.from_wire(reply, keyring=False).sections[1:]:
            for rrset in section:
                if (str(rrset.name).lower(), rrset.rdtype) == (MAPPED, RdataType.A):
                    assert all(it.address.startswith("198.18.") for it in rrset)


@target(b"nameserver 192.0.2.1\nsearch lan example.org\noptions ndots:5\n", b"domain lan\n")
def resolv_conf(data):
    SearchList.parse(data.decode(errors="replace"))
