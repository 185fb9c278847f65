"""One-time tokens, which replace a session's index and counter so that observers see neither."""

from collections.abc import Iterable
from typing import Generic, TypeVar

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from apnactl.base.limits import TOKEN_WINDOW

TOKEN_SIZE = 8
TOKEN_KEY_SIZE = 16

T = TypeVar("T")


class TokenKey:
    """Derives the token of each packet number, by encrypting that number."""

    def __init__(self, key: bytes) -> None:
        self.key = key
        self._encrypt = Cipher(algorithms.AES(key), modes.ECB()).encryptor().update

    def tokens(self, numbers: Iterable[int]) -> list[bytes]:
        blocks = self._encrypt(b"".join(n.to_bytes(16) for n in numbers))
        return [blocks[at : at + TOKEN_SIZE] for at in range(0, len(blocks), 16)]


class TokenWindow(Generic[T]):
    """Keeps the tokens around the highest `n` in a table that many sessions share."""

    def __init__(self, key: TokenKey, table: dict[bytes, tuple[T, int]], owner: T) -> None:
        self.key = key
        self._table = table
        self._owner = owner
        self._held = range(0)

    def centre_on(self, highest: int) -> None:
        self._move_to(range(max(highest - TOKEN_WINDOW, 0), highest + TOKEN_WINDOW + 1))

    def close(self) -> None:
        self._move_to(range(self._held.stop, self._held.stop))

    def _move_to(self, wanted: range) -> None:
        """Removes the tokens below `wanted` and adds the new ones.

        The window only moves forward.
        """
        held, self._held = self._held, wanted
        for token in self.key.tokens(range(held.start, min(held.stop, wanted.start))):
            self._table.pop(token, None)
        new = range(max(held.stop, wanted.start), wanted.stop)
        for n, token in zip(new, self.key.tokens(new), strict=True):
            self._table[token] = (self._owner, n)
