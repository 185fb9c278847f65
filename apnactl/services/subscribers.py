"""Subscribers, and the invitations and keys by which their hosts prove who they are."""

import secrets
import unicodedata
from hashlib import sha256

from msgspec.structs import replace

from apnactl.errors import UserError
from apnactl.protocol.bootstrap import Method, Request
from apnactl.protocol.invitation import TOKEN_SIZE
from apnactl.store.records import Host, Login, Subscriber
from apnactl.store.store import Store

MAX_NAME_LENGTH = 128


def _canonical(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip()


def _hashed(token: bytes) -> bytes:
    """Longer than a key, so that a token can never be mistaken for one."""
    return b"token" + sha256(token).digest()


def find(store: Store, name: str) -> Subscriber:
    subscriber = store.get(Subscriber, _canonical(name))
    if subscriber is None:
        raise UserError(f"there is no subscriber {name!r}", "See `apnactl subscriber list`")
    return subscriber


def live_host(store: Store, subscriber: Subscriber) -> Host | None:
    host = store.get(Host, subscriber.hid) if subscriber.hid else None
    return host if host and host.subscriber == subscriber.name else None  # HIDs are reused


def add(store: Store, name: str, unix: float) -> bytes:
    """Returns the token of the first invitation. The store keeps only its hash."""
    name = _canonical(name)
    if not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()):
        raise UserError(
            f"{name!r} cannot be a subscriber's name",
            f"Use 1 to {MAX_NAME_LENGTH} printable characters",
        )
    with store.transaction():
        if store.get(Subscriber, name):
            raise UserError(
                f"the subscriber {name!r} exists",
                "Choose another name, or get a new invitation from `apnactl subscriber invite`",
            )
        return _invite(store, Subscriber(name, int(unix), token_hash=b""))


def invite(store: Store, name: str) -> bytes:
    """Voids the earlier invitation. The enrolled host works until the new one is used."""
    with store.transaction():
        return _invite(store, find(store, name))


def _invite(store: Store, subscriber: Subscriber) -> bytes:
    token = secrets.token_bytes(TOKEN_SIZE)
    store.delete(Login, subscriber.token_hash)
    store.put(
        replace(subscriber, token_hash=_hashed(token), token_used=False),
        Login(_hashed(token), subscriber.name),
    )
    return token


def authenticate(store: Store, request: Request, host_key: bytes) -> Subscriber | None:
    """The subscriber as it was before this request. An unused invitation enrols `host_key`."""
    with store.transaction():
        enrolled = _by_credential(store, host_key)
        if request.method == Method.ENROLLED_KEY:
            return enrolled
        if request.method != Method.INVITATION:
            return None
        invited = _by_credential(store, _hashed(request.credential))
        if invited is None or (enrolled and enrolled != invited):
            return None
        if invited.token_used:
            return enrolled
        if invited.host_key:
            store.delete(Login, invited.host_key)
        store.put(
            replace(invited, token_used=True, host_key=host_key), Login(host_key, invited.name)
        )
        return invited


def _by_credential(store: Store, credential: bytes) -> Subscriber | None:
    login = store.get(Login, credential)
    return store.get(Subscriber, login.subscriber) if login else None
