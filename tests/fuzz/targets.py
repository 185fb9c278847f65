"""Every target, by name."""

from tests.fuzz import files, handshakes, names, tunnel, twins, wire
from tests.fuzz.target import Target

TARGETS = {
    name: value
    for module in (wire, handshakes, tunnel, names, files, twins)
    for name, value in vars(module).items()
    if isinstance(value, Target)
}
