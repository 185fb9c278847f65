"""Every target, by name."""

from tests.fuzz import files, handshakes, tunnel, twins, wire
from tests.fuzz.target import Target

TARGETS = {
    name: value
    for module in (wire, handshakes, tunnel, files, twins)
    for name, value in vars(module).items()
    if isinstance(value, Target)
}
