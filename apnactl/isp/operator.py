"""What an operator does from the shell. It works on the store, with or without the daemon."""

import getpass
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from apnactl.errors import ProtocolError, UserError
from apnactl.isp import config as as_config
from apnactl.isp import state
from apnactl.isp.config import AsConfig
from apnactl.protocol.crypto import ExchangeKey
from apnactl.protocol.descriptor import Descriptor
from apnactl.protocol.invitation import Invitation
from apnactl.protocol.packet import dotted
from apnactl.protocol.shutoff import ANY_EPHID
from apnactl.services import peers, subscribers, tracing
from apnactl.store.records import AuditEntry, Authority, BlockedPair, Revocation, Subscriber
from apnactl.store.store import Store
from apnactl.system import admin
from apnactl.system.clock import iso

Row = dict[str, object]


@contextmanager
def operating(config_path: Path) -> Iterator["Operator"]:
    config = as_config.load(config_path)
    with state.open_store(config) as store:
        yield Operator(config, store)


class Operator:
    def __init__(self, config: AsConfig, store: Store) -> None:
        self._config = config
        self._store = store

    def descriptor(self) -> Row:
        own = state.current_descriptor(self._config, self._store)
        return _describe_as(own) | {"descriptor": own.to_text()}

    def trust(self, text: str) -> Row:
        try:
            descriptor = Descriptor.from_text(text)
        except ProtocolError as error:
            remedy = "Give a file with the whole output of the peer's `apnactl as descriptor`"
            raise UserError(str(error), remedy) from None
        peers.trust(self._store, descriptor, time.time())
        with suppress(admin.NotRunningError):  # peers are commonly added before the first start
            self._put_in_force()
        return _describe_as(descriptor)

    def distrust(self, aid: int) -> None:
        peers.distrust(self._store, aid)
        self._require_in_force()

    def trusted(self) -> list[Row]:
        return list(map(_describe_as, peers.trusted(self._store)))

    def add_subscriber(self, name: str) -> dict[str, str]:
        return self._invitation(name, subscribers.add(self._store, name, time.time()))

    def invite(self, name: str) -> dict[str, str]:
        return self._invitation(name, subscribers.invite(self._store, name))

    def subscribers(self) -> list[Row]:
        everyone = sorted(self._store.scan(Subscriber), key=lambda subscriber: subscriber.name)
        return list(map(self._describe_subscriber, everyone))

    def subscriber(self, name: str) -> Row:
        subscriber = subscribers.find(self._store, name)
        host = subscribers.live_host(self._store, subscriber)
        revoked = self._store.scan(Revocation) if host else ()
        return self._describe_subscriber(subscriber) | {
            "invitation": "used" if subscriber.token_used else "open",
            "hid": host.hid if host else None,
            "lease_ends": iso(host.lease_end) if host else None,
            "revoked_ephids": sum(entry.hid == subscriber.hid for entry in revoked),
        }

    def trace(self, ephid: bytes, reason: str) -> Row:
        contents, binding, revocation = tracing.trace(
            self._store, ephid, _user(), reason, time.time()
        )
        return {
            "ephid": ephid.hex(),
            "subscriber": binding.subscriber,
            "kind": contents.kind.name.lower(),
            "expires": iso(contents.expires),
            "revoked": revocation is not None,
            "hid": contents.hid,
            "address": dotted(binding.address),
            "held_from": iso(binding.created),
            "held_until": iso(binding.retired) if binding.retired else None,
        }

    def revoke(self, ephid: bytes, reason: str) -> Row:
        revocation = tracing.revoke(self._store, ephid, _user(), reason, time.time())
        self._require_in_force()
        admin.call(self._config.admin_socket, "announce", hid=revocation.hid, ephid=ephid.hex())
        return _describe_revocation(revocation)

    def revocations(self) -> list[Row]:
        entries = sorted(self._store.scan(Revocation), key=lambda entry: entry.time)
        return list(map(_describe_revocation, entries))

    def blocked_pairs(self) -> list[Row]:
        return [
            {
                "ephid": pair.ephid.hex(),
                "peer_aid": dotted(pair.peer_aid),
                "peer_ephid": None if pair.peer_ephid == ANY_EPHID else pair.peer_ephid.hex(),
                "time": iso(pair.time),
                "expires": iso(pair.expires),
            }
            for pair in sorted(self._store.scan(BlockedPair), key=lambda pair: pair.time)
        ]

    def audit_log(self) -> list[Row]:
        return [
            {
                "time": iso(entry.time),
                "user": entry.user,
                "action": entry.action,
                "subject": entry.subject,
                "reason": entry.reason,
            }
            for entry in sorted(self._store.scan(AuditEntry), key=lambda entry: entry.number)
        ]

    def _invitation(self, name: str, token: bytes) -> dict[str, str]:
        key = ExchangeKey(self._store.require(Authority).registry_key).public
        address, port = int(self._config.inside_address), self._config.registry_port
        return {
            "name": subscribers.find(self._store, name).name,
            "invitation": Invitation(address, port, key, token).to_text(),
        }

    def _describe_subscriber(self, subscriber: Subscriber) -> Row:
        host = subscribers.live_host(self._store, subscriber)
        leased = host if host and host.lease_end > time.time() else None
        return {
            "name": subscriber.name,
            "state": "leased" if leased else "enrolled" if subscriber.host_key else "invited",
            "address": dotted(leased.address) if leased else None,
            "created": iso(subscriber.created),
        }

    def _put_in_force(self) -> None:
        if admin.call(self._config.admin_socket, "sync"):
            raise UserError(
                "the change is stored, but a table of the router is full",
                "Raise its size in `tables`, and restart the daemon",
            )

    def _require_in_force(self) -> None:
        """A pinned program forwards by its old tables while the daemon is down."""
        try:
            self._put_in_force()
        except admin.NotRunningError:
            raise UserError(
                "the change is stored, but not in force while the daemon is down",
                "Start it with `apnactl as run`",
            ) from None


def _user() -> str:
    try:
        return os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        return f"uid {os.getuid()}"


def _describe_as(descriptor: Descriptor) -> Row:
    return {
        "aid": dotted(descriptor.aid),
        "asn": descriptor.asn,
        "serial": descriptor.serial,
        "expires": iso(descriptor.not_after),
        "encapsulation": "udp" if descriptor.prefers_udp else "gre",
        "max_packet": descriptor.max_packet,
        "root_key": descriptor.root_key.hex(),
    }


def _describe_revocation(revocation: Revocation) -> Row:
    aid = revocation.requester_aid
    return {
        "ephid": revocation.ephid.hex(),
        "cause": revocation.cause,
        "requester_aid": dotted(aid) if aid else None,
        "time": iso(revocation.time),
        "expires": iso(revocation.expires),
    }
