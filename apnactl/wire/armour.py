"""ASCII armour: a signed structure as one line of text, with a prefix and base64."""

import base64

from apnactl.errors import ProtocolError


def encode(prefix: str, data: bytes) -> str:
    return prefix + base64.b64encode(data).decode()


def decode(prefix: str, text: str, what: str) -> bytes:
    """Returns the bytes, and ignores the quotes and line breaks that DNS tools and mail add."""
    encoded = "".join(text.replace('"', "").split()).removeprefix(prefix.strip())
    try:
        return base64.b64decode(encoded, validate=True)
    except ValueError:
        raise ProtocolError(f"the {what} is not {prefix!r} followed by base64") from None
