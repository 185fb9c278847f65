"""Builds `paper.c`, and makes the frames that it takes."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.cmac import CMAC

from apnactl.crypto.aes import expand_key
from apnactl.crypto.ephid import HID_BITS, EphidCipher
from apnactl.errors import UserError

_OUTER_LENGTH = 38
_MAC_SIZE = 8


class PaperRouter:
    def __init__(self, cipher: EphidCipher, hosts: int, revocations: int) -> None:
        """Builds the router with tables of these sizes, which are powers of two."""
        with tempfile.TemporaryDirectory() as directory:
            source, library = Path(__file__).with_suffix(".c"), Path(directory, "paper_router.so")
            command = ["gcc", "-O3", "-march=native", "-Wall", "-shared", "-fPIC"]
            built = subprocess.run(
                [*command, source, "-o", library], capture_output=True, text=True
            )
            if built.returncode:
                cause = f"the baseline does not compile: {built.stderr.strip()[:300]}"
                raise UserError(cause, "Run it on an x86-64 CPU with AES-NI")
            self._library = ctypes.CDLL(str(library))
        self._library.make_tables.restype = ctypes.c_size_t
        self.memory: int = self._library.make_tables(hosts, 2 * revocations)  # for short probes
        if not self.memory:
            raise UserError("the baseline's tables do not fit in memory", "Use --quick")
        self._cipher = cipher
        self._library.set_ephid_keys(expand_key(cipher.k_enc), expand_key(cipher.k_tag))

    def add_host(self, hid: int, key: bytes) -> None:
        encrypted_zero = _encrypted(key, bytes(16))
        whole_block_subkey = _doubled(encrypted_zero)
        subkeys = whole_block_subkey + _doubled(whole_block_subkey)
        self._library.add_host(hid, expand_key(key), subkeys)

    def revoke(self, ephid: bytes) -> None:
        self._library.revoke_ephid(ephid)

    def ephid_like(self, ours: bytes) -> bytes:
        """Seals an EphID's contents as the paper does, with two independent AES blocks."""
        (kind, hid, expires), iv = self._cipher.open(ours), ours[8:12]
        pad = int.from_bytes(_encrypted(self._cipher.k_enc, iv + bytes(12))[:8])
        body = (((kind << HID_BITS | hid) << 32 | expires) ^ pad).to_bytes(8) + iv
        return body + _encrypted(self._cipher.k_tag, body + bytes(4))[:4]

    def time(
        self,
        warm_up: list[bytes],
        frames: list[bytes],
        passes: int,
        beforehand: Callable[[], object] = tuple,
    ) -> float:
        """Returns the nanoseconds for each frame, all of which must pass."""
        beforehand()
        self.forward(warm_up)
        passed, nanoseconds = map(
            sum, zip(*(self.forward(frames) for _ in range(passes)), strict=True)
        )
        if passed != passes * len(frames):
            raise UserError(
                f"the baseline forwarded {passed} of {passes * len(frames)}", "Run the tests"
            )
        return float(nanoseconds / passed)

    def forward(self, frames: list[bytes]) -> tuple[int, int]:
        """Returns how many of these frames passed, and the nanoseconds for all."""
        elapsed = ctypes.c_uint64()
        joined, lengths = b"".join(frames), (ctypes.c_uint32 * len(frames))(*map(len, frames))
        passed = self._library.forward(joined, len(frames), lengths, ctypes.byref(elapsed))
        return passed, elapsed.value


def paper_frame(ephid: bytes, key: bytes, length: int) -> bytes:
    """Returns a frame whose MAC another implementation made, which the C must verify."""
    covered = (bytes(8) + ephid).ljust(length - _OUTER_LENGTH - _MAC_SIZE, b"\xa5")
    mac = CMAC(algorithms.AES(key))
    mac.update(covered)
    return bytes(_OUTER_LENGTH) + mac.finalize()[:_MAC_SIZE] + covered


def _encrypted(key: bytes, block: bytes) -> bytes:
    return _encryptor(key)(block)


@lru_cache(4)
def _encryptor(key: bytes) -> Callable[[bytes], bytes]:
    return Cipher(algorithms.AES(key), modes.ECB()).encryptor().update


def _doubled(block: bytes) -> bytes:
    value = int.from_bytes(block) << 1
    return (value ^ (1 << 128 | 0x87) if value >> 128 else value).to_bytes(16)
