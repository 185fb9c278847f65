"""Builds messages that reach the edge cases of UMAC, which random input would never hit."""

import struct

from apnactl.crypto.umac import SUBKEYS


def chunk_hashing_to(value, umac, which, start=b""):
    """Returns 1,024 bytes for which NH gives `value` in the first (0) or second (1) hash."""
    key = SUBKEYS.unpack(umac)[4 * which :][:256]
    given = struct.unpack("<248I", start.ljust(992, b"\0"))
    sums = [(word + k) % 2**32 for word, k in zip(given, key, strict=False)]
    so_far = sum(sums[n] * sums[n + 4] for n in range(248) if n % 8 < 4) + 8 * 1024
    high, low = divmod((value - so_far) % 2**64, 2**32)
    last = [high, high, low, 0, 2**32 - 1, 1, 1, 0]
    return struct.pack(
        "<256I", *given, *((s - k) % 2**32 for s, k in zip(last, key[248:], strict=True))
    )


# These lie around the smallest word that the polynomial hashes in two steps, and around its prime.
EDGES = [0, 2**64 - 2**32 - 1, 2**64 - 2**32, 2**64 - 60, 2**64 - 59, 2**64 - 1]
