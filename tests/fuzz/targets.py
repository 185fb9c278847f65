"""Every target, by name."""

from tests.fuzz import (
    callers,
    checklists,
    files,
    forwarders,
    handshakes,
    names,
    peers,
    speedups,
    tunnel,
    wire,
)
from tests.fuzz.target import Target

TARGETS = {
    name: value
    for module in (
        wire,
        handshakes,
        tunnel,
        names,
        files,
        speedups,
        forwarders,
        checklists,
        peers,
        callers,
    )
    for name, value in vars(module).items()
    if isinstance(value, Target)
}
