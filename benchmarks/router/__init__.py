"""The shipped XDP program with all its checks on. docs/benchmarks.md explains each case."""

from benchmarks.router import cores, floods, links, modes, rig, scale, sizes
from benchmarks.rows import Row


def measure(*, quick: bool) -> list[Row]:
    rounds = 20 if quick else 50
    with rig.rig() as small:
        rows = sizes.measure(small, rounds) + links.measure(small, rounds * 3 // 4)
        if quick:
            return rows
        rows += modes.measure(small, rounds // 5)
        rows += cores.measure(small, rounds) + floods.measure(small, rounds // 2)
    return rows + scale.measure(times=1, rounds=12) + scale.measure(times=10, rounds=12)
