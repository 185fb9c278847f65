"""A checksum of the C sources, which the build puts into the extension."""

import zlib
from pathlib import Path


def checksum() -> int:
    files = sorted(Path(__file__).parent.glob("*.[ch]"))
    return zlib.crc32(b"".join(file.read_bytes() for file in files))
