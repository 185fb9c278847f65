"""That the privacy benchmark's classifier finds what is there, and nothing else."""

import random

import pytest

from benchmarks.privacy.forest import Forest, Sample, area_under_curve


@pytest.mark.parametrize(
    ("scores", "area"),
    [((1, 2, 3, 4), 1), ((4, 3, 2, 1), 0), ((1, 1, 1, 1), 0.5), ((1, 2, 2, 3), 0.875)],
)
def test_the_area_is_the_share_of_pairs_in_the_right_order(scores, area):
    assert area_under_curve(scores, [False, False, True, True]) == area


@pytest.mark.parametrize(
    ("tell", "lowest", "highest"),
    [
        (lambda marked, draw: (0, 0), 0.45, 0.55),
        (lambda marked, draw: (77 if marked else draw(256), 0), 0.98, 1),
        (lambda marked, draw: (0, draw(1000) + 200 * marked), 0.6, 0.75),
        (lambda marked, draw: (0, marked and draw(4) == 0), 0.57, 0.68),
    ],
    ids=["nothing", "one value of a byte", "a shifted number", "a quarter of the flows"],
)
def test_the_forest_finds_a_leak_among_random_fields(tell, lowest, highest):
    chance = random.Random(1)
    labels = [chance.random() < 0.2 for _ in range(3000)]
    tells = [tell(marked, chance.randrange) for marked in labels]
    samples = [Sample(chance.randbytes(40) + bytes([byte]), [number]) for byte, number in tells]
    assert lowest <= Forest(samples, chance).auc(labels) <= highest
