"""The one message of an introduction, in which an AS names itself to another over TCP."""

from apnactl.errors import ProtocolError
from apnactl.wire.encapsulation import GRE_IN_UDP_PORT

PORT = GRE_IN_UDP_PORT
SIZE = 12

_MAGIC = b"apna1-as"


def encode(aid: int) -> bytes:
    return _MAGIC + aid.to_bytes(4)


def decode(data: bytes) -> int:
    if len(data) != SIZE or not data.startswith(_MAGIC):
        raise ProtocolError("this is no introduction")
    return int.from_bytes(data[len(_MAGIC) :])
