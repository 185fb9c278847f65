"""docs/development/limits.md and the code's constants agree."""

import importlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
UNITS = {"KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30, "min": 60, "h": 3600, "d": 86400}
NUMBER = re.compile(rf"(one in )?(\d[\d,]*(?:\.\d+)?)(?: ({'|'.join(UNITS)})\b)?")
# Named like limits, but they follow from a format or only pace our own work.
NOT_LIMITS = {
    "DEFAULT_MAX_PACKET", "MAX_CLOCK_DELAY", "MAX_FRAME_SIZE", "MAX_MESSAGE", "MAX_OVERHEAD",
    "MAX_RETRY_INTERVAL", "_MAX_MAPS", "_MAX_OPTION", "_MAX_PAUSE", "_MAX_PIECES",
    "ipv4.MAX_PAYLOAD", "MAX_HEADER_SIZE", "_MAX_SCALE", "tcp._MAX_WINDOW", "codel._MAX_DELAY",
    "_MESSAGES_PER_TURN", "_PACKETS_PER_TURN", "TICKS_PER_NS",
}  # fmt: skip


def constants():
    for path in ROOT.glob("apnactl/**/*.py"):
        for names in re.findall(r"(?m)^((?:[A-Z_\d]+(?:,| =) )+)", path.read_text()):
            yield from ((path, name) for name in re.findall(r"\w+", names))
    for path in ROOT.glob("xdp/*.h"):
        yield from ((path, name) for name in re.findall(r"#define (\w+) +\d", path.read_text()))


CONSTANTS = list(constants())
ROWS = [
    (cells[2], re.findall(r"`([\w.]+)`", cells[4]))
    for line in (ROOT / "docs/development/limits.md").read_text().splitlines()
    if len(cells := line.split("|")) > 4
]


def find(written):
    """A name that two files have is written as `file.NAME`."""
    found = [(path, name) for path, name in CONSTANTS if written in (name, f"{path.stem}.{name}")]
    assert len(found) == 1, f"{written} is in {[str(path) for path, _ in found]}"
    return found[0]


def values_of(path, name):
    if path.suffix == ".h":
        return [int(re.search(rf"#define {name} +(\d+)", path.read_text())[1])]
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    return list(value) if isinstance(value := getattr(module, name), tuple) else [value]


def states(text, names):
    """Whether it has their values, in their order. Constants that are equal may share one."""
    numbers = []
    for inverse, digits, unit in NUMBER.findall(text):
        number = float(digits.replace(",", "")) * UNITS.get(unit, 1)
        numbers.append(1 / number if inverse else number)
    left, last = iter(numbers), None
    for values in (values_of(*find(name)) for name in names):
        if values != last and not all(value in left for value in values):
            return False
        last = values
    return True


def test_each_row_states_the_values_of_its_constants():
    assert [row for row in ROWS if not states(*row)] == []


def test_a_wrong_or_misplaced_number_is_noticed():
    texts = "1 GiB; 10,000,000", "2 GiB; 10,000,000", "10,000,000; 1 GiB", "1 GiB"
    assert [states(it, ["MAX_TABLE", "MAX_LINES"]) for it in texts] == [True, False, False, False]


def test_every_constant_that_is_named_like_a_limit_is_in_the_table():
    known = set(map(find, NOT_LIMITS.union(*(names for _, names in ROWS))))
    limits = {(path, name) for path, name in CONSTANTS if re.search("MAX_|_PER_", name)}
    assert limits - known == set()
