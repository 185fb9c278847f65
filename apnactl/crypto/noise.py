"""The handshake Noise_IK_25519_AESGCM_SHA256, whose pattern is:

<- s
...
-> e, es, s, ss
<- e, ee, se
"""

from contextlib import suppress
from functools import cached_property
from hashlib import sha256
from typing import NamedTuple

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from apnactl._speedups import has_speedup
from apnactl.base.reader import Reader
from apnactl.crypto.primitives import KEY_SIZE, NONCE_SIZE, TAG_SIZE, ExchangeKey, decrypt, kdf
from apnactl.errors import Drop, ProtocolError

_NAME = b"Noise_IK_25519_AESGCM_SHA256".ljust(32, b"\0")


class CipherKey:
    """The key of one direction. The caller counts the nonce `n`, and must never repeat it."""

    def __init__(self, key: bytes) -> None:
        self.key = key

    @cached_property
    def aead(self) -> AESGCM:
        return AESGCM(self.key)

    def encrypt(self, n: int, plaintext: bytes, associated: bytes = b"") -> bytes:
        return self.aead.encrypt(n.to_bytes(NONCE_SIZE), plaintext, associated)

    def decrypt(self, n: int, ciphertext: bytes, associated: bytes = b"") -> bytes:
        return decrypt(self.aead, n.to_bytes(NONCE_SIZE), ciphertext, associated)


class TransportKeys(NamedTuple):
    """The result of a handshake."""

    send: CipherKey
    receive: CipherKey
    handshake_hash: bytes


@has_speedup
class SymmetricState:
    """Noise's hash and keys. IK mixes in a key before each encryption, so `n` is always 0."""

    def __init__(self, handshake_hash: bytes, chaining_key: bytes, /) -> None:
        self.hash, self.chaining_key = handshake_hash, chaining_key
        self._key: CipherKey | None = None

    def mix_hash(self, data: bytes, /) -> None:
        self.hash = sha256(self.hash + data).digest()

    def mix_key(self, secret: bytes, /) -> None:
        self.chaining_key, key = self._two_keys(secret)
        self._key = CipherKey(key)

    def encrypt_and_hash(self, plaintext: bytes, /) -> bytes:
        ciphertext = self._take_key().encrypt(0, plaintext, self.hash)
        self.mix_hash(ciphertext)
        return ciphertext

    def decrypt_and_hash(self, ciphertext: bytes, /) -> bytes | None:
        """Returns the plaintext, or None if the ciphertext is not authentic."""
        with suppress(ProtocolError):
            plaintext = self._take_key().decrypt(0, ciphertext, self.hash)
            self.mix_hash(ciphertext)
            return plaintext
        return None

    def split(self) -> tuple[bytes, bytes]:
        """Returns the keys of what the initiator sends, and of what the responder sends."""
        return self._two_keys(b"")

    def _take_key(self) -> CipherKey:
        key, self._key = self._key, None
        if key is None:
            raise ValueError("each encryption needs a new key")
        return key

    def _two_keys(self, secret: bytes) -> tuple[bytes, bytes]:
        keys = kdf(secret, b"", 2 * KEY_SIZE, salt=self.chaining_key)
        return keys[:KEY_SIZE], keys[KEY_SIZE:]


def _begin(prologue: bytes, responder: bytes) -> SymmetricState:
    state = SymmetricState(_NAME, _NAME)
    state.mix_hash(prologue)
    state.mix_hash(responder)
    return state


def _copy_of(state: SymmetricState) -> SymmetricState:
    return SymmetricState(state.hash, state.chaining_key)


def _decrypt(state: SymmetricState, ciphertext: bytes) -> bytes:
    if (plaintext := state.decrypt_and_hash(ciphertext)) is None:
        raise ProtocolError("the ciphertext is not authentic", Drop.BAD_CIPHERTEXT)
    return plaintext


class Initiation:
    """The initiator's side of a handshake. The constructor writes the first `message`."""

    def __init__(
        self,
        prologue: bytes,
        static: ExchangeKey,
        responder: bytes,
        payload: bytes,
        ephemeral: ExchangeKey | None = None,
    ) -> None:
        self._static = static
        self._ephemeral = ephemeral = ephemeral or ExchangeKey.generate()
        self._state = state = _begin(prologue, responder)
        state.mix_hash(ephemeral.public)
        state.mix_key(ephemeral.exchange(responder))
        hidden_static = state.encrypt_and_hash(static.public)
        state.mix_key(static.exchange(responder))
        self.message = ephemeral.public + hidden_static + state.encrypt_and_hash(payload)

    def finish(self, message: bytes) -> tuple[bytes, TransportKeys]:
        """Reads the second message, and returns its payload and the keys.

        A forged message raises ProtocolError and leaves the handshake ready for the real one.
        """
        reader = Reader(message, "second handshake message")
        state = _copy_of(self._state)
        peer_ephemeral = reader.take(KEY_SIZE)
        state.mix_hash(peer_ephemeral)
        state.mix_key(self._ephemeral.exchange(peer_ephemeral))
        state.mix_key(self._static.exchange(peer_ephemeral))
        payload = _decrypt(state, reader.rest())
        send, receive = map(CipherKey, state.split())
        return payload, TransportKeys(send, receive, state.hash)


class Response:
    """The responder's side of a handshake.

    The constructor reads the first message into `initiator`, which is the peer's static key, and
    `payload`.
    """

    def __init__(self, prologue: bytes, static: ExchangeKey, message: bytes) -> None:
        reader = Reader(message, "first handshake message")
        self._state = state = _begin(prologue, static.public)
        self._peer_ephemeral = reader.take(KEY_SIZE)
        state.mix_hash(self._peer_ephemeral)
        state.mix_key(static.exchange(self._peer_ephemeral))
        self.initiator = _decrypt(state, reader.take(KEY_SIZE + TAG_SIZE))
        state.mix_key(static.exchange(self.initiator))
        self.payload = _decrypt(state, reader.rest())

    def finish(
        self, payload: bytes, ephemeral: ExchangeKey | None = None
    ) -> tuple[bytes, TransportKeys]:
        """Returns the second message and the keys."""
        ephemeral = ephemeral or ExchangeKey.generate()
        state = _copy_of(self._state)
        state.mix_hash(ephemeral.public)
        state.mix_key(ephemeral.exchange(self._peer_ephemeral))
        state.mix_key(ephemeral.exchange(self.initiator))
        message = ephemeral.public + state.encrypt_and_hash(payload)
        receive, send = map(CipherKey, state.split())
        return message, TransportKeys(send, receive, state.hash)
