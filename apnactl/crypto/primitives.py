"""Thin wrappers that give the libraries' primitives the protocol's labels and errors."""

import secrets
from collections.abc import Iterable
from functools import cached_property
from hashlib import blake2b
from typing import Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from nacl import bindings
from nacl.exceptions import CryptoError
from nacl.signing import VerifyKey

from apnactl.errors import Drop, ProtocolError

KEY_SIZE = 32
SIGNATURE_SIZE = 64
TAG_SIZE = 16
NONCE_SIZE = 12

_UNSALTED = HMAC(bytes(KEY_SIZE), SHA256())


def new_secret() -> bytes:
    return secrets.token_bytes(KEY_SIZE)


def label(name: str) -> bytes:
    """Returns the domain-separation prefix for one use of a key."""
    return f"APNA1 {name}\0".encode("ascii")


def kdf(key: bytes, info: bytes, length: int, salt: bytes | None = None) -> bytes:
    return HKDF(SHA256(), length, salt, info).derive(key)


def kdf_each(key: bytes, infos: Iterable[bytes]) -> list[bytes]:
    """Derives a 32-byte key for each info.

    The results equal those of `kdf`, but HKDF's extract step runs only once.
    """
    extract = _UNSALTED.copy()
    extract.update(key)
    keyed = HMAC(extract.finalize(), SHA256())
    derived = []
    for info in infos:
        expand = keyed.copy()
        expand.update(info + b"\1")
        derived.append(expand.finalize())
    return derived


def siphash(key: bytes, message: bytes) -> bytes:
    return bindings.crypto_shorthash_siphash24(message, key)


def decrypt(key: AESGCM, nonce: bytes, ciphertext: bytes, associated: bytes) -> bytes:
    try:
        return key.decrypt(nonce, ciphertext, associated)
    except InvalidTag:
        raise ProtocolError("the ciphertext is not authentic", Drop.BAD_CIPHERTEXT) from None


def seal(key: AESGCM, plaintext: bytes, associated: bytes, nonce: bytes | None = None) -> bytes:
    """Encrypts under a random nonce, and returns the nonce followed by the ciphertext.

    The message is hashed into the nonce, since a machine that is restored from a snapshot can draw
    the same random numbers again. Only test vectors pass a `nonce`.
    """
    nonce = nonce or blake2b(new_secret() + associated + plaintext).digest()[:NONCE_SIZE]
    return nonce + key.encrypt(nonce, plaintext, associated)


def unseal(key: AESGCM, sealed: bytes, associated: bytes) -> bytes:
    """Decrypts what `seal` returned, or raises ProtocolError."""
    if len(sealed) < NONCE_SIZE + TAG_SIZE:
        raise ProtocolError("the ciphertext is cut short")
    return decrypt(key, sealed[:NONCE_SIZE], sealed[NONCE_SIZE:], associated)


class ExchangeKey:
    """An X25519 key pair."""

    def __init__(self, secret: bytes) -> None:
        self.secret = secret

    @classmethod
    def generate(cls) -> Self:
        key = cls(new_secret())
        _ = key.public  # so that a key which is made ahead of time is complete
        return key

    @cached_property
    def public(self) -> bytes:
        return bindings.crypto_scalarmult_base(self.secret)

    def exchange(self, public: bytes) -> bytes:
        if len(public) != KEY_SIZE:  # the binding would read past the end
            raise ProtocolError(f"the X25519 key has {len(public)} bytes instead of {KEY_SIZE}")
        try:
            return bindings.crypto_scalarmult(self.secret, public)
        except CryptoError:
            raise ProtocolError("the X25519 key has a small order") from None


class SignatureKey:
    """An Ed25519 key pair."""

    def __init__(self, secret: bytes) -> None:
        self.secret = secret
        self.public, self._key = bindings.crypto_sign_seed_keypair(secret)

    @classmethod
    def generate(cls) -> Self:
        return cls(new_secret())

    def sign(self, purpose: str, message: bytes) -> bytes:
        return self.sign_each(purpose, [message])[0]

    def sign_each(self, purpose: str, messages: list[bytes]) -> list[bytes]:
        prefix = label(purpose)
        return [bindings.crypto_sign(prefix + it, self._key)[:SIGNATURE_SIZE] for it in messages]


def verify(public: bytes, purpose: str, message: bytes, signature: bytes) -> None:
    """Raises ProtocolError unless the key signed this message for this purpose."""
    try:
        VerifyKey(public).verify(label(purpose) + message, signature)
    except CryptoError:
        raise ProtocolError("the signature does not verify", Drop.BAD_CERTIFICATE) from None
