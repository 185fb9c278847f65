"""The lists that `scripts/mutants` works from still match the source."""

import ast
import re

from tests.mutants.mutant import ROOT
from tests.mutants.run import MUTANTS


def test_each_mutant_finds_its_check_and_its_tests():
    for mutant in MUTANTS:
        assert mutant.mutated != mutant.source, mutant.name
        assert all((ROOT / test).exists() for test in mutant.tests), mutant.name
        if mutant.path.endswith(".py"):
            ast.parse(mutant.mutated, mutant.name)


def test_each_step_of_egress_and_ingress_has_a_mutant():
    # These only gather other steps.
    step = re.compile(r"CHECK\((?!check_sender|verdict)")
    steps = {
        (path, number)
        for path in ("xdp/egress.h", "xdp/ingress.h")
        for number, line in enumerate((ROOT / path).read_text().splitlines(), 1)
        if step.search(line)
    }
    assert steps
    assert steps - {(it.path, it.line) for it in MUTANTS} == set()
