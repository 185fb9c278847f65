"""The two kinds of expected failure: one that a user must hear of, and a bad packet."""

from enum import StrEnum, auto


class UserError(Exception):
    """An expected failure, which a command reports as one message and never as a traceback."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}. {remedy}.")
        self.cause = cause
        self.remedy = remedy

    def with_advice(self, advice: str) -> "UserError":
        """Returns this error with one more sentence after its remedy."""
        return UserError(self.cause, f"{self.remedy}. {advice}") if advice else self


class Drop(StrEnum):
    """Why a host drops a packet. The words that routers have too mean the same there."""

    MALFORMED = auto()
    UNSUPPORTED = auto()
    BAD_CHECKSUM = auto()
    BAD_HOP_TAG = auto()
    BAD_CIPHERTEXT = auto()
    BAD_CERTIFICATE = auto()
    UNKNOWN_PEER = auto()
    EXPIRED = auto()
    WRONG_KIND = auto()
    REPLAY = auto()
    REVOKED = auto()
    NOT_PUBLISHED = auto()
    NO_SESSION = auto()
    NO_FLOW = auto()
    NO_CONNECTION = auto()
    RATE_LIMITED = auto()
    TABLE_FULL = auto()
    QUEUE_FULL = auto()
    LOST_FRAGMENT = auto()
    CONGESTED = auto()
    SEND_FAILED = auto()
    TUN_FAILED = auto()


class ProtocolError(ValueError):
    """Received bytes are malformed, forged or unexpected, and the receiver drops them.

    The message may be logged, so it holds nothing of those bytes except numbers.
    """

    def __init__(self, message: str, reason: Drop = Drop.MALFORMED) -> None:
        super().__init__(message)
        self.reason = reason
