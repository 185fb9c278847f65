"""The two ways in which things go wrong on purpose."""


class UserError(Exception):
    """An expected failure, which a command reports as one message and never as a traceback."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}. {remedy}.")
        self.cause = cause
        self.remedy = remedy

    def with_advice(self, advice: str) -> "UserError":
        return UserError(self.cause, f"{self.remedy}. {advice}") if advice else self


class ProtocolError(ValueError):
    """Bytes that are malformed, forged or out of place. Whoever receives them drops them."""
