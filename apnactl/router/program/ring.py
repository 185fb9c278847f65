"""Reading a BPF ring buffer."""

import mmap
import threading
from struct import Struct

from apnactl.router.program import bpf

_POSITION = Struct("Q")
_RECORD = Struct("II")
_BUSY, _DISCARDED = 1 << 31, 1 << 30


class Ring:
    def __init__(self, ring: bpf.Map) -> None:
        page, self._size = mmap.PAGESIZE, ring.capacity
        self.fd = ring.fd
        self._consumer = mmap.mmap(ring.fd, page)
        # The kernel maps the data twice in a row, so that no record wraps.
        self._producer = mmap.mmap(ring.fd, page + 2 * self._size, prot=mmap.PROT_READ, offset=page)

    def close(self) -> None:
        self._consumer.close()
        self._producer.close()

    def read(self) -> bytes:
        """Returns the next record, or raises BlockingIOError if there is none."""
        while (position := _POSITION.unpack_from(self._consumer)[0]) < self._produced:
            at = mmap.PAGESIZE + position % self._size
            _fence()  # the header is at least as new as the position that announced it
            word, _ = _RECORD.unpack_from(self._producer, at)
            if word & _BUSY:
                break
            start, length = at + _RECORD.size, word & ~_DISCARDED
            _fence()  # and the record as new as its header
            record = self._producer[start : start + length]
            _fence()  # which has been read before its room is given back
            self._consumer[: _POSITION.size] = _POSITION.pack(
                position + _RECORD.size + length + -length % 8
            )
            if not word & _DISCARDED:
                return record
        raise BlockingIOError

    @property
    def _produced(self) -> int:
        return int(_POSITION.unpack_from(self._producer)[0])


def _fence() -> None:
    """Acts as a memory barrier, which Python lacks.

    On arm64 no access is reordered across a lock's release and the acquire that follows it.
    """
    lock = threading.Lock()
    with lock:
        pass
    lock.acquire()
