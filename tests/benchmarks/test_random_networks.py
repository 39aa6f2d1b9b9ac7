import pytest

from benchmarks.random_networks import SHAPES, generate


@pytest.mark.parametrize("seed", range(len(SHAPES)))
def test_a_case_is_as_rare_as_promised(seed):
    case = generate(seed)
    assert case.probability > 0.01 if case.shape == "overload" else 1e-30 <= case.probability <= 1e-3
    assert case.probability <= 1.001 * max([*case.blocking.values(), *case.targets.values()])


def test_a_seed_gives_one_case():
    assert generate(3).cost_rate == generate(3).cost_rate != generate(3 + len(SHAPES)).cost_rate
