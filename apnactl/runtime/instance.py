"""What the configurations of all daemons have in common."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import ClassVar, Literal

from apnactl.errors import UserError
from apnactl.runtime import files
from apnactl.runtime.config import ListenAddress, Section

DEFAULT_METRICS = ListenAddress("127.0.0.1:9754")


class InstanceConfig(Section, frozen=True, kw_only=True):
    COMMAND: ClassVar[str]

    state_dir: Path
    run_dir: Path
    metrics: ListenAddress = DEFAULT_METRICS
    log_format: Literal["text", "json"] = "text"

    @property
    def admin_socket(self) -> Path:
        return self.run_dir / f"{self.COMMAND}.sock"

    def lock(self) -> AbstractContextManager[None]:
        """Returns the lock that the daemon holds, as do commands that must not run beside it."""
        return files.exclusive(
            self.state_dir / f"{self.COMMAND}.lock",
            UserError(
                f"`apnactl {self.COMMAND} run` is already running on {self.state_dir}",
                "Stop it first",
            ),
        )
