"""The two kinds of expected failure: one that a user must hear of, and a bad packet."""


class UserError(Exception):
    """An expected failure, which a command reports as one message and never as a traceback."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}. {remedy}.")
        self.cause = cause
        self.remedy = remedy

    def with_advice(self, advice: str) -> "UserError":
        """Returns this error with one more sentence after its remedy."""
        return UserError(self.cause, f"{self.remedy}. {advice}") if advice else self


class ProtocolError(ValueError):
    """Received bytes are malformed, forged or unexpected, and the receiver drops them."""
