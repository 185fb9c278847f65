"""One result beside its baseline."""

from typing import NamedTuple


class Row(NamedTuple):
    case: str
    unit: str  # a rate if it ends in "/s", and otherwise a cost
    apna: float
    baseline: float

    def as_dict(self) -> dict[str, object]:
        ahead, behind = (
            (self.apna, self.baseline) if self.unit.endswith("/s") else (self.baseline, self.apna)
        )
        return {
            "case": self.case,
            "unit": self.unit,
            "apna": _rounded(self.apna),
            "baseline": _rounded(self.baseline),
            "speedup": round(ahead / behind, 3) if behind else None,
        }


def _rounded(value: float) -> float:
    return round(value, 1 if value >= 100 else 3)
