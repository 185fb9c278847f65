"""Every target, by name."""

from tests.fuzz import files, tunnel, twins, wire
from tests.fuzz.target import Target

TARGETS = {
    name: value
    for module in (wire, tunnel, files, twins)
    for name, value in vars(module).items()
    if isinstance(value, Target)
}
