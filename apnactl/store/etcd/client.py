"""Calls to whichever member of etcd answers.

aetcd's own client has no TLS and needs an event loop, so only its gRPC stubs are used.
Messages are written as dictionaries, with the names in etcd's API reference.
"""

import os
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from apnactl.errors import UserError
from apnactl.runtime import inputs
from apnactl.store.engine import StoreError
from apnactl.store.etcd.settings import EtcdSettings
from apnactl.store.metrics import ERRORS

TIMEOUT = 2.0  # seconds for a call, over all members

Message = dict[str, Any]

_SHORTEST_ATTEMPT = 0.5
_PAUSE = 0.05
_NEEDS_LEADER = (("hasleader", "true"),)  # a member that is cut off then refuses at once
_OPTIONS = {
    "grpc.enable_http_proxy": 0,
    "grpc.use_local_subchannel_pool": 1,
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": 500,
    "grpc.keepalive_time_ms": 10_000,  # etcd hangs up on pings less than 5 s apart
    "grpc.keepalive_timeout_ms": 3000,
    "grpc.max_receive_message_length": 32 << 20,
}
_CALLS = {
    "Range": ("KVStub", "RangeRequest"),
    "Put": ("KVStub", "PutRequest"),
    "Txn": ("KVStub", "TxnRequest"),
    "Compact": ("KVStub", "CompactionRequest"),
    "LeaseGrant": ("LeaseStub", "LeaseGrantRequest"),
    "LeaseRevoke": ("LeaseStub", "LeaseRevokeRequest"),
    "LeaseKeepAlive": ("LeaseStub", "LeaseKeepAliveRequest"),
    "Status": ("MaintenanceStub", "StatusRequest"),
}


class UnreachableError(StoreError):
    pass


class RevisionGoneError(StoreError):
    pass


class LeaseGoneError(StoreError):
    pass


class DeniedError(StoreError):
    pass


class TooLargeError(StoreError):
    pass


_TOO_LARGE = (
    TooLargeError,
    "a transaction is too large for etcd, and none of it was written",
    "Do less at once, and leave etcd's --max-request-bytes and --max-txn-ops at least as they come",
)
_REFUSALS: dict[str, tuple[type[StoreError], str, str]] = {
    "database space exceeded": (
        StoreError,
        "etcd has reached its quota and takes no writes (alarm NOSPACE)",
        "Raise its --quota-backend-bytes or run `etcdctl compact REVISION`, "
        "then `etcdctl defrag --cluster` and `etcdctl alarm disarm`",
    ),
    "required revision": (
        RevisionGoneError,
        "etcd compacted its history while it was being read",
        "Try again, and let etcd's own compaction keep at least 5 minutes",
    ),
    "permission denied": (
        DeniedError,
        "etcd does not permit a request to the user of this certificate",
        "Give its role `readwrite` on `etcd.prefix`",
    ),
    "lease not found": (LeaseGoneError, "a lease in etcd ran out", "Try again"),
    "request is too large": _TOO_LARGE,
    "larger than max": _TOO_LARGE,
    "too many operations": _TOO_LARGE,
}
# Whoever compacts, or keeps a lease, meets these in normal running and deals with them.
_ROUTINE = RevisionGoneError, DeniedError, LeaseGoneError
_PASSING = {"UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED", "UNKNOWN", "INTERNAL"}


def end_of(prefix: bytes) -> bytes:
    """Returns the first key after all those that begin with the prefix."""
    prefix = prefix.rstrip(b"\xff")
    return prefix[:-1] + bytes([prefix[-1] + 1])


def under(prefix: bytes) -> Message:
    return {"key": prefix, "range_end": end_of(prefix)}


class Client:
    """A connection to each member of an etcd cluster, which threads may share."""

    def __init__(self, settings: EtcdSettings) -> None:
        self._grpc, self._rpc = _libraries()
        self.prefix = settings.prefix.encode()
        self.member = 0  # the one that is tried first
        self.retries = 0
        self.outage: StoreError | None = None  # while it is set, only background calls are made
        self.fails_fast = False  # whether someone will clear `outage` again
        self._endpoints, self._closed = settings.endpoints, False
        credentials = self._grpc.ssl_channel_credentials(*_tls_files(settings))
        self._channels = [
            self._grpc.secure_channel(
                f"dns:///{url.removeprefix('https://').rstrip('/')}",
                credentials,
                list(_OPTIONS.items()),
            )
            for url in settings.endpoints
        ]
        self._methods = [
            {
                name: getattr(getattr(self._rpc, stub)(it), name)
                for name, (stub, _) in _CALLS.items()
            }
            for it in self._channels
        ]

        # Making a stub on a channel that another thread has closed crashes gRPC.
        self._watches = [self._rpc.WatchStub(it).Watch for it in self._channels]

    def close(self) -> None:
        self._closed = True
        for channel in self._channels:
            channel.close()

    def call(
        self, name: str, fields: Message, *, timeout: float = TIMEOUT, background: bool = False
    ) -> Any:
        """Calls etcd. The request may take effect twice, or even after the call has failed."""
        if (outage := self.outage) and not background:
            ERRORS.inc()
            raise UnreachableError(outage.cause, outage.remedy)
        request = getattr(self._rpc, _CALLS[name][1])(**fields)
        deadline, members = time.monotonic() + timeout, len(self._channels)
        attempt, member, tried = max(timeout / members, _SHORTEST_ATTEMPT), self.member, 0
        while True:
            try:
                response = self._send(
                    member, name, request, min(attempt, deadline - time.monotonic())
                )
            except UnreachableError as error:
                self.retries, tried = self.retries + 1, tried + 1
                self.member = member = (member + 1) % members
                if self._closed or time.monotonic() + 2 * _PAUSE >= deadline:
                    raise self.lost(error) from None
                if tried % members == 0:
                    time.sleep(_PAUSE)
            else:
                if tried:
                    self.member = member
                return response

    def lost(self, error: StoreError) -> StoreError:
        ERRORS.inc()
        if self.fails_fast:
            self.outage = error
        return error

    def renew(self, lease: int, *, background: bool = False) -> bool:
        """Renews a lease, and returns False if it has already expired."""
        return bool(self.call("LeaseKeepAlive", {"ID": lease}, background=background).TTL > 0)

    def watch(self, member: int, fields: Message) -> Any:
        """Returns a stream of responses with a `cancel` method, to be read inside `explained`."""
        request = self._rpc.WatchRequest(create_request=fields)
        return self._watches[member](iter([request]), metadata=_NEEDS_LEADER)

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except self._grpc.RpcError as error:
            raise self._failure(error.code().name, error.details() or "") from None
        except ValueError:  # what gRPC raises on a closed channel
            if not self._closed:
                raise
            raise self._failure("CANCELLED", "the connection was closed") from None

    def _send(self, member: int, name: str, request: Any, timeout: float) -> Any:
        method = self._methods[member][name]
        with self.explained():
            if name != "LeaseKeepAlive":
                return method(request, timeout=timeout, metadata=_NEEDS_LEADER)
            for response in list(method(iter([request]), timeout=timeout, metadata=_NEEDS_LEADER)):
                return response
        raise self._failure("UNAVAILABLE", "a lease's renewal had no answer")

    def _failure(self, code: str, details: str) -> StoreError:
        for sign, (kind, cause, remedy) in _REFUSALS.items():
            if sign in details:
                ERRORS.inc(kind not in _ROUTINE)
                return kind(cause, remedy)
        if "too many requests" in details:  # it was not applied, and is tried again
            return UnreachableError(
                f"etcd at {', '.join(self._endpoints)} is behind with its writes: {details}",
                "Try again, and give its members faster disks",
            )
        if code in _PASSING or "not supported for learner" in details:
            return UnreachableError(
                f"etcd at {', '.join(self._endpoints)} is out of reach or has no quorum: {details}",
                "Check that most of its members run, and that they accept this certificate",
            )
        ERRORS.inc()
        return StoreError(f"etcd refused a request: {details}", "See etcd's log")


def _libraries() -> tuple[Any, Any]:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # it would print each failed handshake
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")  # our children only exec
    try:
        import grpc
        from aetcd import rpc
    except ImportError:
        raise StoreError(
            "the client for etcd is not installed", "Run `pip install 'apnactl[etcd]'`"
        ) from None
    return grpc, rpc


def _tls_files(settings: EtcdSettings) -> list[bytes]:
    """Reads and checks the TLS files, as gRPC would report only a failed connection."""
    key = inputs.read_secret(settings.key_file, "`etcd.key_file`")
    try:
        contents = [
            inputs.read_named_file(settings.ca_file, "`etcd.ca_file`"),
            key,
            inputs.read_named_file(settings.cert_file, "`etcd.cert_file`"),
        ]
        context = ssl.create_default_context(cafile=settings.ca_file)
        context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except (OSError, UserError) as error:
        raise StoreError(
            f"the certificates for etcd are unusable: {getattr(error, 'cause', error)}",
            "Give PEM files as `ca_file`, `cert_file` and `key_file`, the last without a password",
        ) from None
    return [it.encode() for it in contents]
