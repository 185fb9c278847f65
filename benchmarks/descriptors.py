"""Descriptors of ASes that do not exist, made quickly."""

import secrets

from apnactl.base.clock import wire_time
from apnactl.crypto.ephid import WELL_KNOWN_AA, Kind
from apnactl.crypto.primitives import SignatureKey
from apnactl.wire.certificate import Certificate, PrivateKeys
from apnactl.wire.descriptor import Descriptor, KeySet
from apnactl.wire.packet import Address

_YEAR = 365 * 86400
_SIGNER, _AA_KEYS = SignatureKey.generate(), PrivateKeys.generate()


def key_set(number: int, use_from: float, not_after: float) -> KeySet:
    """Any 32 bytes serve as the public key of an exchange."""
    times = wire_time(use_from), wire_time(not_after)
    return KeySet(number, *times, _SIGNER.public, secrets.token_bytes(32))


def made_up(aid: int, unix: float, *key_sets: KeySet, asn: int = 64500) -> Descriptor:
    end, aa = wire_time(unix + _YEAR), Address(aid, WELL_KNOWN_AA)
    key_sets = key_sets or (key_set(0, unix - 86400, end),)
    certificate = Certificate.issue(_SIGNER, key_sets[0].id, Kind.RECEIVE, aa, end, _AA_KEYS.public)
    return Descriptor(aid, asn, 1, end, False, 1476, key_sets, certificate).signed_by(_SIGNER)
