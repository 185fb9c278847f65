"""The parts of a host's configuration that this package reads."""

from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from apnactl.runtime.config import Duration, Port, Section

Granularity = Literal["flow", "packet", "application", "host"]  # what gets an EphID of its own


class DialSettings(NamedTuple):
    granularity: Granularity
    early_data: bool
    tun: str
    is_gateway: bool


class ShutoffRule(Section, frozen=True):
    ports: tuple[Port, ...] = ()
    packets_per_second: Annotated[int, Meta(ge=1)] | None = None
    bytes_per_second: Annotated[int, Meta(ge=1)] | None = None
    connections_per_second: Annotated[float, Meta(ge=0.001, le=1e9)] | None = None
    over: Duration = Duration(2)

    def __post_init__(self) -> None:
        if not (self.packets_per_second or self.bytes_per_second or self.connections_per_second):
            raise ValueError(
                "a rule needs packets_per_second, bytes_per_second or connections_per_second"
            )
