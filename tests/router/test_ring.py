"""Reading a ring on a processor that orders accesses only at barriers."""

import mmap
import os
import struct
from contextlib import closing
from types import SimpleNamespace

from apnactl.router.program import ring

CONSUMER, PRODUCER, DATA = (n * mmap.PAGESIZE for n in range(3))


def test_each_step_waits_for_a_barrier(monkeypatch, tmp_path):
    with (tmp_path / "ring").open("w+b") as file:
        fd, consumed = file.fileno(), []
        file.truncate(4 * mmap.PAGESIZE)
        os.pwrite(fd, struct.pack("Q", 16), PRODUCER)
        arriving = iter([(struct.pack("I", 5), DATA), (b"fresh", DATA + 8), (b"later", DATA + 8)])

        def barrier():
            consumed.extend(struct.unpack("Q", os.pread(fd, 8, CONSUMER)))
            os.pwrite(fd, *next(arriving))

        monkeypatch.setattr(ring, "_fence", barrier)
        with closing(ring.Ring(SimpleNamespace(fd=fd, capacity=mmap.PAGESIZE))) as reader:
            assert (reader.read(), consumed) == (b"fresh", [0, 0, 0])
        assert os.pread(fd, 8, CONSUMER) == struct.pack("Q", 16)
