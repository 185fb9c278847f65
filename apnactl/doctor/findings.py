"""What a check can find."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

from apnactl.errors import UserError


class Finding(NamedTuple):
    check: str
    result: Literal["ok", "warning", "failure"]
    detail: str
    remedy: str | None = None


class Findings(list[Finding]):
    def ok(self, check: str, detail: str) -> None:
        self.append(Finding(check, "ok", detail))

    def warn(self, check: str, detail: str, remedy: str) -> None:
        self.append(Finding(check, "warning", detail, remedy))

    def fail(self, check: str, detail: str, remedy: str) -> None:
        self.append(Finding(check, "failure", detail, remedy))

    @contextmanager
    def trying(self, check: str, if_fine: str) -> Iterator[None]:
        """Runs a check, and records an error that it raises as a failure."""
        before = len(self)
        try:
            yield
        except UserError as error:
            self.fail(check, error.cause, error.remedy)
        except PermissionError as error:
            self.fail(check, str(error), "Run `apnactl doctor` with sudo")
        except OSError as error:
            self.fail(check, str(error), "Check the file or device that the error names")
        if len(self) == before:
            self.ok(check, if_fine)
