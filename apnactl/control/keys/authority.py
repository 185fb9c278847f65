"""The AS's key sets, and the descriptor that publishes them."""

import secrets
from functools import lru_cache
from typing import NamedTuple

from msgspec.structs import replace

from apnactl.base.clock import seconds_until, unix_time, wire_time
from apnactl.base.limits import EVIDENCE_MAX_AGE
from apnactl.control.trusted_time import certainly_past, not_before
from apnactl.crypto.ephid import LAYOUT, WELL_KNOWN_AA, Kind
from apnactl.crypto.primitives import ExchangeKey, SignatureKey, new_secret
from apnactl.errors import UserError
from apnactl.runtime.clock import iso
from apnactl.store.records import (
    Authority,
    EphidKey,
    Proposal,
    RegistryKey,
    SecretKeySet,
)
from apnactl.store.store import Store
from apnactl.transport.identity import Credential
from apnactl.wire.certificate import Certificate, PrivateKeys
from apnactl.wire.descriptor import MAX_KEY_SETS, Descriptor, KeySet
from apnactl.wire.packet import Address

KEY_SET_LIFETIME = 3 * 365 * 86400  # unless a successor ends it sooner
_BACKDATING = 86400  # so that a peer whose clock is behind can use a new AS's keys at once


@lru_cache(1024)
def decode_descriptor(encoded: bytes) -> Descriptor:
    """Decodes a descriptor from the store, whose signature was checked on its way in."""
    return Descriptor.decode(encoded, verify=False)


class Profile(NamedTuple):
    """The fields of the descriptor that come from the configuration."""

    aid: int
    asn: int
    prefers_udp: bool
    max_packet: int
    address6: int = 0


def establish(store: Store, profile: Profile, root: SignatureKey, unix: float) -> None:
    """Stores the first descriptor and the first keys of a new AS."""
    first = _draft(profile, 1, (), 0, unix - _BACKDATING)
    store.put(
        Authority(
            descriptor=decode_descriptor(first.draft).signed_by(root).encoded,
            key_sets=[first.key_set],
            aa_credentials=[first.aa_credential],
            replay_key=secrets.token_bytes(16),
            key_set_made=int(unix),
        ),
        RegistryKey(new_secret()),
        EphidKey(slot=0, generation=0, k_a=new_secret(), created=int(unix), oldest_layout=LAYOUT),
    )


def own_descriptor(store: Store) -> Descriptor:
    return decode_descriptor(store.require(Authority).descriptor)


def aa_credential(store: Store, unix: float) -> Credential:
    """Returns the AA's credential under the key set in use, which peers already know."""
    current = own_descriptor(store).current_key_set(unix)
    held = list(map(Credential.restore, store.require(Authority).aa_credentials))
    return next((it for it in held if current and it.certificate.key_id == current.id), held[0])


def is_published(store: Store, profile: Profile) -> bool:
    """Returns whether the current descriptor already has this profile."""
    current = own_descriptor(store)
    return current == current._replace(**profile._asdict())


def publish(store: Store, profile: Profile, root: SignatureKey, unix: float) -> Descriptor:
    """Signs the descriptor with a new profile and a new serial."""
    with store.transaction():
        current = own_descriptor(store)
        if root.public != current.root_key:
            raise UserError("that is not this AS's root key", "Put the right one in its place")
        wanted = current._replace(**profile._asdict(), serial=_next_serial(current, unix))
        signed = wanted.signed_by(root)
        store.put(replace(store.require(Authority), descriptor=signed.encoded))
        return signed


def propose(store: Store, profile: Profile, unix: float, *, at_once: bool = False) -> Descriptor:
    """Stores and returns a draft descriptor with a new key set, for the root key to sign.

    With `at_once`, the new key set is valid immediately and all others are withdrawn.
    """
    with store.transaction():
        current = own_descriptor(store)
        announced_by = not_before(store, unix) + store.policy.keys.announce
        use_from = unix - _BACKDATING if at_once else announced_by
        needed_until = wire_time(store.latest_expiry(use_from) + EVIDENCE_MAX_AGE)
        kept = [
            old._replace(
                not_after=min(old.not_after, needed_until, key=lambda it: seconds_until(it, unix))
            )
            for old in (() if at_once else _unexpired(current, certainly_past(store, unix)))
        ]
        if len(kept) == MAX_KEY_SETS:
            first_free = min(unix_time(old.not_after, unix) for old in kept)
            raise UserError(
                "the descriptor has four key sets in use", f"Try after {iso(first_free)}"
            )
        key_id = (current.key_sets[-1].id + 1) % 256
        proposal = _draft(profile, _next_serial(current, unix), tuple(kept), key_id, use_from)
        store.put(replace(store.require(Authority), proposal=proposal))
    return decode_descriptor(proposal.draft)


def install(store: Store, signed: Descriptor, unix: float, *, new_root: bool = False) -> None:
    """Makes the signed draft the AS's descriptor, and drops the secrets of withdrawn key sets."""
    with store.transaction():
        authority, current = store.require(Authority), own_descriptor(store)
        proposal, again = authority.proposal, "Begin again with `apnactl as rotate-keys`"
        if proposal is None or signed[:-2] != decode_descriptor(proposal.draft)[:-2]:
            raise UserError("this is not the descriptor that was last drafted here", again)
        if signed.root_key != current.root_key and not new_root:
            raise UserError(
                "the descriptor is signed by another root key", "Sign it with this AS's root key"
            )
        notice = seconds_until(signed.key_sets[-1].use_from, unix)
        is_late = len(signed.key_sets) > 1 and notice < store.policy.keys.announce / 2
        if is_late or signed.serial <= current.serial:
            raise UserError("the draft is too old for peers to learn of it in time", again)
        ids = {key_set.id for key_set in signed.key_sets[:-1]}
        credentials = [
            stored
            for stored in authority.aa_credentials
            if Certificate.decode(stored.certificate).key_id in ids
        ]
        store.put(
            replace(
                authority,
                descriptor=signed.encoded,
                key_sets=[*(it for it in authority.key_sets if it.id in ids), proposal.key_set],
                aa_credentials=[proposal.aa_credential, *credentials],
                key_set_made=int(unix),
                proposal=None,
            )
        )


def made_at(descriptor: Descriptor) -> int:
    """Returns when an AS says that it made a descriptor. Only the first serial is not a time."""
    first_use = descriptor.key_sets[0].use_from + _BACKDATING
    return descriptor.serial if descriptor.serial > 1 else first_use


def due_at(store: Store) -> int:
    """Returns the time at which the policy wants a new key set."""
    return store.require(Authority).key_set_made + store.policy.keys.key_set


def _unexpired(descriptor: Descriptor, unix: float) -> list[KeySet]:
    return [it for it in descriptor.key_sets if seconds_until(it.not_after, unix) > 0]


def _next_serial(current: Descriptor, unix: float) -> int:
    """Returns a serial from the clock, so that it still rises after a backup is restored."""
    return max(current.serial + 1, wire_time(unix))


def _draft(
    profile: Profile, serial: int, kept: tuple[KeySet, ...], key_id: int, use_from: float
) -> Proposal:
    """Generates a key set and a descriptor for it, which a throwaway key signs as a placeholder."""
    signing, pair, aa_keys = SignatureKey.generate(), ExchangeKey.generate(), PrivateKeys.generate()
    not_after = wire_time(use_from + KEY_SET_LIFETIME)
    key_sets = (*kept, KeySet(key_id, wire_time(use_from), not_after, signing.public, pair.public))
    aa_address = Address(profile.aid, WELL_KNOWN_AA)
    aa = Certificate.issue(signing, key_id, Kind.RECEIVE, aa_address, not_after, aa_keys.public)
    descriptor = Descriptor(
        **profile._asdict(),
        serial=serial,
        not_after=not_after,
        key_sets=key_sets,
        aa_certificate=aa,
    )
    return Proposal(
        descriptor.signed_by(SignatureKey.generate()).encoded,
        SecretKeySet(key_id, signing.secret, pair.secret),
        Credential(aa, aa_keys).stored(),
    )
