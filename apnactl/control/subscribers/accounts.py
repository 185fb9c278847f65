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
    """Returns a name in Unicode NFC without outer spaces, or raises UserError if it is invalid."""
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
    """Returns a new invitation token and its hash. The store keeps only the hash."""
    token = secrets.token_bytes(TOKEN_SIZE)
    return token, _hashed(token)


def find(store: Store, name: str) -> Subscriber:
    subscriber = store.get(Subscriber, canonical(name))
    if subscriber is None:
        raise UserError(f"there is no subscriber {name!r}", "See `apnactl subscriber list`")
    return subscriber


def add(store: Store, name: str, unix: float, class_name: str = DEFAULT_CLASS) -> Subscriber:
    with store.transaction():
        name = canonical(name)
        if store.get(Subscriber, name):
            raise UserError(
                f"the subscriber {name!r} exists",
                "Choose another name, or get a new invitation from `apnactl subscriber invite`",
            )
        added = Subscriber(name, int(unix), known_class(store.policy, class_name))
        store.put(added)
    return added


def invite(store: Store, name: str, unix: float, lifetime: int | None = None) -> bytes:
    """Returns a new invitation token, which replaces the subscriber's earlier one.

    The enrolled host keeps working until the token is used. If the subscriber is suspended, its key
    may have been stolen, so the host is evicted at once.
    """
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
    """Stores the login for a token, and returns the subscriber for the caller to store."""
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
    """Suspends or resumes the host, and returns the subscriber for the caller to store.

    The host keeps its HID, so that its flows and names work again as soon as it is resumed.
    """
    if (host := hosts.of(store, subscriber)) and host.suspended != suspended:
        store.put(replace(host, suspended=suspended))
    return replace(subscriber, suspended=suspended)


def with_class(store: Store, subscriber: Subscriber, class_name: str) -> Subscriber:
    """Moves the host to a class, and returns the subscriber for the caller to store."""
    if (host := hosts.of(store, subscriber)) and host.class_name != class_name:
        store.put(replace(host, class_name=class_name))
    return replace(subscriber, class_name=class_name)


def pardon(store: Store, name: str) -> None:
    """Deletes a subscriber's strikes and reports."""
    with store.transaction():
        store.delete(Standing, name)
        for cause in ("strikes", "guessing"):
            store.delete(Report, cause, name)


def remove(store: Store, subscriber: Subscriber, unix: float) -> None:
    """Deletes a subscriber. Its past EphIDs can be traced until their retention ends."""
    with store.transaction():
        _evict(store, subscriber, unix)
        store.delete(Login, subscriber.token_hash)
        pardon(store, subscriber.name)
        store.delete(Subscriber, subscriber.name)


def authenticate(store: Store, request: Request, host_key: bytes, unix: float) -> Subscriber | None:
    """Returns the subscriber that the request proves, as it was before, or else None.

    An unused invitation is used up, and enrols `host_key`.
    """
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
    """Creates or updates a subscriber whose password RADIUS has accepted.

    Returns the subscriber as it was before. The key is not enrolled, so the next bootstrap asks
    RADIUS again.
    """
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
        classed = with_class(store, subscriber, class_name or DEFAULT_CLASS)
        store.put(replace(classed, host_key=host_key, password_checked=int(unix)))
    return subscriber


def _hashed(token: bytes) -> bytes:
    """Returns a token's login credential, which is longer than a key so that they never clash."""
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
