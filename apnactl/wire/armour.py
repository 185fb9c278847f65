"""Signed structures as one line of text."""

import base64

from apnactl.errors import ProtocolError


def encode(prefix: str, data: bytes) -> str:
    return prefix + base64.b64encode(data).decode()


def decode(prefix: str, text: str, what: str) -> bytes:
    """Quotes and line breaks, which DNS tools and mail programs add, do no harm."""
    encoded = "".join(text.replace('"', "").split()).removeprefix(prefix.strip())
    try:
        return base64.b64decode(encoded, validate=True)
    except ValueError:
        raise ProtocolError(f"the {what} is not {prefix!r} followed by base64") from None
