"""The AS's own keys, and the descriptor that publishes them."""

import secrets
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from msgspec.structs import replace

from apnactl.protocol.certificate import Certificate, PrivateKeys
from apnactl.protocol.clock import wire_time
from apnactl.protocol.crypto import ExchangeKey, SignatureKey, new_secret
from apnactl.protocol.descriptor import Descriptor, KeySet
from apnactl.protocol.ephid import WELL_KNOWN_AA, Kind
from apnactl.protocol.identity import Credential
from apnactl.protocol.packet import Address
from apnactl.store.records import Authority, EphidKey, IvCounter, SecretKeySet
from apnactl.store.store import Store

KEY_SET_LIFETIME = 2 * 365 * 86400
_BACKDATING = 86400  # so that a peer whose clock is behind can use a new AS's keys at once

decode_descriptor = lru_cache(maxsize=4096)(Descriptor.decode)  # each checks a signature


class Profile(NamedTuple):
    """What the configuration contributes to the descriptor."""

    aid: int
    asn: int
    prefers_udp: bool
    max_packet: int


def found(store: Store, profile: Profile, root: SignatureKey, unix: float) -> None:
    signing, pair, aa_keys = SignatureKey.generate(), ExchangeKey.generate(), PrivateKeys.generate()
    not_after = wire_time(unix + KEY_SET_LIFETIME)
    key_set = KeySet(0, wire_time(unix - _BACKDATING), not_after, signing.public, pair.public)
    aa_address = Address(profile.aid, WELL_KNOWN_AA)
    aa = Certificate.issue(signing, key_set.id, Kind.RECEIVE, aa_address, not_after, aa_keys.public)
    descriptor = Descriptor(
        **profile._asdict(), serial=1, not_after=not_after, key_sets=(key_set,), aa_certificate=aa
    )
    store.put(
        Authority(
            descriptor=descriptor.signed_by(root).encoded,
            key_sets=[SecretKeySet(key_set.id, signing.secret, pair.secret)],
            aa_credentials=[Credential(aa, aa_keys).stored()],
            registry_key=new_secret(),
            replay_key=secrets.token_bytes(16),
        ),
        EphidKey(slot=0, generation=0, k_a=new_secret()),
        IvCounter(generation=0, next=0),
    )


def own_descriptor(store: Store) -> Descriptor:
    return decode_descriptor(store.require(Authority).descriptor)


def publish(store: Store, profile: Profile, root: Callable[[], SignatureKey]) -> Descriptor:
    """Signs a new serial if the profile has changed. Only then is the root key needed."""
    with store.transaction():
        current = own_descriptor(store)
        wanted = current._replace(**profile._asdict())
        if wanted == current:
            return current
        signed = wanted._replace(serial=current.serial + 1).signed_by(root())
        store.put(replace(store.require(Authority), descriptor=signed.encoded))
        return signed
