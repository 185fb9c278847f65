"""One check, and what the source is without it."""

from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent.parent


class Mutant(NamedTuple):
    path: str
    tests: tuple[str, ...]  # in the order in which they are tried
    check: str
    instead: str
    after: str  # what comes before it, if the file has the same words twice

    @property
    def source(self):
        return (ROOT / self.path).read_text()

    @property
    def offset(self):
        source, mark = self.source, self.after or self.check
        if (count := source.count(mark)) != 1:
            raise LookupError(f"{self.path} has `{mark}` {count} times")
        return source.index(self.check, source.index(mark) + len(self.after))

    @property
    def line(self):
        return self.source.count("\n", 0, self.offset) + 1

    @property
    def name(self):
        return f"{self.path}:{self.line} {' '.join(self.check.split())}"

    @property
    def mutated(self):
        return (
            self.source[: self.offset] + self.instead + self.source[self.offset + len(self.check) :]
        )


def swap(check, instead, after=""):
    return check, instead, after


def never(condition, after=""):
    return swap(condition, "0", after)


def always(condition, after=""):
    return swap(condition, "1", after)


def without(text, after=""):
    return swap(text, "", after)


def of(path, tests, *changes):
    return [Mutant(path, tests, *change) for change in changes]
