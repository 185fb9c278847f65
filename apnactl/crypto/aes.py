"""The tables and key schedule of AES-128, for the C code. No library exposes them."""

from functools import cache, reduce
from operator import xor


def _double(byte: int) -> int:
    """Multiplies by 2 in AES's finite field."""
    return byte << 1 ^ (0x11B if byte & 0x80 else 0)


@cache
def sbox() -> bytes:
    powers = [1]  # of 3, which generates the field
    while len(powers) < 255:
        powers.append(powers[-1] ^ _double(powers[-1]))
    inverse = {0: 0} | {value: powers[-exponent] for exponent, value in enumerate(powers)}

    def affine(byte: int) -> int:
        return reduce(xor, ((byte * 0x101 << shift) >> 8 & 0xFF for shift in range(5)), 0x63)

    return bytes(affine(inverse[byte]) for byte in range(256))


def mix_tables() -> bytes:
    """Returns the four T-tables, which combine SubBytes and MixColumns for each row."""
    columns = [bytes((_double(s), s, s, _double(s) ^ s)) for s in sbox()]
    return b"".join(column[-row:] + column[:-row] for row in range(4) for column in columns)


def expand_key(key: bytes) -> bytes:
    """Returns the 11 round keys of a 16-byte key."""
    words = [key[start : start + 4] for start in range(0, 16, 4)]
    round_constant = 1
    while len(words) < 44:
        word = words[-1]
        if len(words) % 4 == 0:
            word = (word[1:] + word[:1]).translate(sbox())
            word = bytes([word[0] ^ round_constant]) + word[1:]
            round_constant = _double(round_constant)
        words.append(bytes(map(xor, words[-4], word)))
    return b"".join(words)
