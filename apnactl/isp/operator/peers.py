"""This AS's descriptor, and those of the ASes that it trusts."""

import time

from apnactl.errors import ProtocolError, UserError
from apnactl.isp import root_key
from apnactl.isp.operator.desk import AsDesk, Row
from apnactl.protocol.descriptor import Descriptor
from apnactl.protocol.packet import dotted
from apnactl.services import audit, peers
from apnactl.services.audit import Act
from apnactl.system.clock import iso


def own(desk: AsDesk, reason: str) -> Row:
    descriptor = root_key.current_descriptor(desk.config, desk.store, Act.of_the_user(reason))
    return describe(descriptor) | {"descriptor": descriptor.to_text()}


def read(text: str, printed_by: str) -> Descriptor:
    try:
        return Descriptor.from_text(text)
    except ProtocolError as error:
        raise UserError(str(error), f"Give a file with the whole output of {printed_by}") from None


def trust(desk: AsDesk, text: str, reason: str) -> Row:
    descriptor = read(text, "the peer's `apnactl as descriptor`")
    with desk.store.transaction():
        peers.trust(desk.store, descriptor, time.time())
        audit.record(desk.store, Act.of_the_user(reason), "trust", peers.describe(descriptor))
    desk.tell_daemon()
    return describe(descriptor)


def distrust(desk: AsDesk, aid: int, reason: str) -> None:
    with desk.store.transaction():
        peers.distrust(desk.store, aid)
        audit.record(desk.store, Act.of_the_user(reason), "distrust", f"AS {dotted(aid)}")
    desk.require_in_force()


def trusted(desk: AsDesk) -> list[Row]:
    return list(map(describe, peers.trusted(desk.store)))


def describe(descriptor: Descriptor) -> Row:
    return {
        "aid": dotted(descriptor.aid),
        "asn": descriptor.asn,
        "serial": descriptor.serial,
        "expires": iso(descriptor.not_after),
        "encapsulation": "udp" if descriptor.prefers_udp else "gre",
        "max_packet": descriptor.max_packet,
        "root_key": descriptor.root_key.hex(),
    }
