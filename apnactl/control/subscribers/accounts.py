"""Subscribers, and the invitations and keys by which their hosts prove who they are."""

import secrets
import unicodedata
from hashlib import sha256

from msgspec.structs import replace

from apnactl.control import audit
from apnactl.control.audit import Act
from apnactl.control.subscribers import hosts
from apnactl.control.trusted_time import not_before
from apnactl.errors import UserError
from apnactl.policy import DEFAULT_CLASS, Policy
from apnactl.store.records import Login, Report, Standing, Subscriber
from apnactl.store.store import Store
from apnactl.wire.bootstrap import Method, Request
from apnactl.wire.invitation import TOKEN_SIZE

MAX_NAME_LENGTH = 128


def canonical(name: str) -> str:
    name = unicodedata.normalize("NFC", name).strip()
    if not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()):
        raise UserError(
            f"{name[: MAX_NAME_LENGTH + 1]!r} cannot be a subscriber's name",
            f"Use 1 to {MAX_NAME_LENGTH} printable characters",
        )
    return name


def known_class(policy: Policy, name: str) -> str:
    known = [DEFAULT_CLASS, *policy.classes]
    if name.lower() not in known:
        raise UserError(f"the policy has no class {name[:40]!r}", f"Use one of: {', '.join(known)}")
    return name.lower()


def new_token() -> tuple[bytes, bytes]:
    """With its hash, which is all that the store keeps."""
    token = secrets.token_bytes(TOKEN_SIZE)
    return token, _hashed(token)


def find(store: Store, name: str) -> Subscriber:
    subscriber = store.get(Subscriber, canonical(name))
    if subscriber is None:
        raise UserError(f"there is no subscriber {name!r}", "See `apnactl subscriber list`")
    return subscriber


def add(store: Store, name: str, unix: float, class_name: str = DEFAULT_CLASS) -> Subscriber:
    with store.transaction():
        if store.get(Subscriber, name := canonical(name)):
            raise UserError(
                f"the subscriber {name!r} exists",
                "Choose another name, or get a new invitation from `apnactl subscriber invite`",
            )
        store.put(added := Subscriber(name, int(unix), known_class(store.policy, class_name)))
    return added


def invite(store: Store, name: str, unix: float, lifetime: int | None = None) -> bytes:
    """Voids the earlier invitation. The enrolled host works until the new one is used, unless it
    is suspended: then its key may be a thief's, and is forgotten."""
    token, token_hash = new_token()
    with store.transaction():
        subscriber = find(store, name)
        if subscriber.suspended:
            _evict(store, subscriber, unix)
            subscriber = replace(subscriber, host_key=None)
        lifetime = lifetime or store.policy.terms(subscriber.class_name).lifetimes.invitation
        expires = int(not_before(store, unix)) + lifetime
        store.put(with_invitation(store, subscriber, token_hash, expires))
    return token


def with_invitation(
    store: Store, subscriber: Subscriber, token_hash: bytes, expires: int
) -> Subscriber:
    if subscriber.token_hash:
        store.delete(Login, subscriber.token_hash)
    store.put(Login(token_hash, subscriber.name))
    return replace(subscriber, token_hash=token_hash, token_expires=expires, token_used=False)


def restore_invitation(store: Store, subscriber: Subscriber, earlier: Subscriber) -> None:
    """Undoes `invite`, and enrols again the key that it forgot if the subscriber was suspended."""
    store.delete(Login, subscriber.token_hash)
    if earlier.token_hash:
        store.put(Login(earlier.token_hash, earlier.name))
    if earlier.host_key and earlier.password_checked is None:
        store.put(Login(earlier.host_key, earlier.name))
    store.put(earlier)


def with_suspension(store: Store, subscriber: Subscriber, suspended: bool) -> Subscriber:
    """The host keeps its HID, so that its flows and names are back as soon as this is undone."""
    if (host := hosts.of(store, subscriber)) and host.suspended != suspended:
        store.put(replace(host, suspended=suspended))
    return replace(subscriber, suspended=suspended)


def pardon(store: Store, name: str) -> None:
    with store.transaction():
        store.delete(Standing, name)
        for cause in ("strikes", "guessing"):
            store.delete(Report, cause, name)


def remove(store: Store, subscriber: Subscriber, unix: float) -> None:
    """Its past EphIDs can be traced to its name until their retention ends."""
    with store.transaction():
        _evict(store, subscriber, unix)
        store.delete(Login, subscriber.token_hash)
        pardon(store, subscriber.name)
        store.delete(Subscriber, subscriber.name)


def authenticate(store: Store, request: Request, host_key: bytes, unix: float) -> Subscriber | None:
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
        if invited.token_used or unix >= invited.token_expires:
            return enrolled
        _forget_key(store, invited)
        store.put(
            replace(invited, token_used=True, host_key=host_key, password_checked=None),
            Login(host_key, invited.name),
        )
        audit.record(
            store, Act.of_the_daemon("it showed the invitation", unix), "enrol", invited.name
        )
        return invited


def sign_in(
    store: Store, name: str, class_name: str | None, host_key: bytes, unix: float
) -> Subscriber:
    """After RADIUS has accepted it. The key is not enrolled, so that RADIUS keeps its say."""
    with store.transaction():
        folded = name.lower()  # most directories ignore case, which must not make a new subscriber
        known = store.get(Subscriber, folded) or store.get(Subscriber, name)
        subscriber = known or Subscriber(folded, int(unix))
        if class_name not in (DEFAULT_CLASS, *store.policy.classes):
            class_name = subscriber.class_name
        act = Act.of_the_daemon("RADIUS accepted its password", unix)
        if subscriber.host_key != host_key:
            audit.record(store, act, "enrol", subscriber.name)
        if subscriber.class_name != class_name:
            audit.record(store, act, "class", f"{subscriber.name}: {class_name}")
        _forget_key(store, subscriber)
        store.put(
            replace(
                subscriber, class_name=class_name, host_key=host_key, password_checked=int(unix)
            )
        )
    return subscriber


def _hashed(token: bytes) -> bytes:
    """Longer than a key, so that a token can never be mistaken for one."""
    return b"token" + sha256(token).digest()


def _evict(store: Store, subscriber: Subscriber, unix: float) -> None:
    if host := hosts.of(store, subscriber):
        hosts.retire(store, host.hid, unix)
    _forget_key(store, subscriber)


def _forget_key(store: Store, subscriber: Subscriber) -> None:
    if subscriber.host_key and subscriber.password_checked is None:
        store.delete(Login, subscriber.host_key)


def _by_credential(store: Store, credential: bytes) -> Subscriber | None:
    login = store.get(Login, credential)
    return store.get(Subscriber, login.subscriber) if login else None
