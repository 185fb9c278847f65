"""A small random forest, which learns to tell one user's flows from all the others.

A set of samples is an integer with one bit for each, so a split is an AND and a count of bits.
"""

import random
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

_TREES, _DEPTH, _SMALLEST_LEAF = 8, 4, 5
_QUANTILES = 6
_COMMON = 16  # values of a feature that also get a question of their own


class Sample(NamedTuple):
    raw: bytes  # each byte is a feature
    numbers: list[float]


def set_of(flags: Iterable[object]) -> int:
    return int("".join("1" if it else "0" for it in flags), 2)


class Forest:
    """Trains on a random third of the samples, and scores the rest."""

    def __init__(self, samples: Sequence[Sample], chance: random.Random) -> None:
        self._chance = chance
        order = chance.sample(range(len(samples)), len(samples))
        self._training, self._held_out = order[: len(order) // 3], order[len(order) // 3 :]
        size = len(self._held_out)
        questions = _questions([samples[at] for at in order], len(self._training))
        # Each is the samples that answer yes, among those for training and those held out.
        self._questions = [(it >> size, it & (1 << size) - 1) for it in questions]

    def auc(self, labels: Sequence[bool]) -> float:
        """Returns the chance that a held-out positive sample scores above a negative one."""
        positive = set_of(labels[at] for at in self._training)
        size = len(self._held_out)
        scores = [0.0] * size
        for _ in range(_TREES):
            drawn = self._chance.getrandbits(len(self._training))
            drawn |= self._chance.getrandbits(len(self._training))
            for members, score in self._leaves(drawn, (1 << size) - 1, positive, _DEPTH):
                bits, at = f"{members:0{size}b}", -1
                while (at := bits.find("1", at + 1)) >= 0:
                    scores[at] += score
        return area_under_curve(scores, [labels[at] for at in self._held_out])

    def _leaves(
        self, training: int, held_out: int, positive: int, depth: int
    ) -> Iterator[tuple[int, float]]:
        positive &= training
        count, hits = training.bit_count(), positive.bit_count()
        best, best_gain = None, 0.0
        if depth and 0 < hits < count:
            for question in self._chance.sample(self._questions, (len(self._questions) + 2) // 3):
                yes = (question[0] & training).bit_count()
                if _SMALLEST_LEAF <= yes <= count - _SMALLEST_LEAF:
                    surplus = (question[0] & positive).bit_count() - hits * yes / count
                    if (gain := surplus**2 / (yes * (count - yes))) > best_gain:  # in Gini's index
                        best, best_gain = question, gain
        if best is None:
            yield held_out, hits / max(count, 1)
            return
        yield from self._leaves(training & best[0], held_out & best[1], positive, depth - 1)
        yield from self._leaves(training & ~best[0], held_out & ~best[1], positive, depth - 1)


def area_under_curve(scores: Sequence[float], labels: Sequence[bool]) -> float:
    """Returns the area under the ROC curve, in which a tie counts half."""
    tally = Counter(zip(scores, labels, strict=True))
    area, negatives = 0.0, 0
    for score in sorted(set(scores)):
        area += tally[score, True] * (negatives + tally[score, False] / 2)
        negatives += tally[score, False]
    return area / (negatives * sum(labels))


def _questions(samples: Sequence[Sample], training: int) -> list[int]:
    """Returns the sets that thresholds and common values make, chosen from the first samples."""
    raw, width = b"".join(it.raw for it in samples), len(samples[0].raw)
    columns = {raw[at::width] for at in range(width)}
    for numbers in zip(*(it.numbers for it in samples), strict=True):
        known = sorted(set(numbers[:training]))
        known = known[:: len(known) // 255 + 1]
        columns.add(bytes(bisect_left(known, it) for it in numbers))
    questions = set()
    for column in columns:
        ranked, counts = sorted(column[:training]), Counter(column[:training])
        steps = {ranked[training * step // _QUANTILES] for step in range(1, _QUANTILES)}
        common = [value for value, count in counts.most_common(_COMMON) if count > training / 50]
        rare = counts if len(counts) <= _COMMON else ()
        spans = [range(step) for step in {*steps, *rare}] + [range(it, it + 1) for it in common]
        for span in spans:
            table = bytes(b"01"[value in span] for value in range(256))
            questions.add(int(column.translate(table), 2))
    return sorted(questions)
