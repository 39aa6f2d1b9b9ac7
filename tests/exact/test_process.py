import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv.exact.process import FORCED, DecisionProcess, SteadyState


def random_process(seed, size, reach):
    """A ring with further random jumps of up to `reach` states, some of them chosen among three actions."""
    rng = np.random.default_rng(seed)
    source = np.tile(np.arange(size), 5)
    jumps = np.concatenate([np.ones(size, dtype=int), rng.integers(-reach, reach + 1, 4 * size)])
    return DecisionProcess(
        states=np.arange(size, dtype=float)[None] - size * (np.arange(size) > size / 2),
        source=source,
        target=(source + jumps) % size,
        rate=rng.uniform(0.2, 2, 5 * size),
        option=np.repeat([FORCED, FORCED, 0, 1, 2], size),
        forced_cost=rng.random(size),
        option_cost=rng.random((1, 3, size)),
    )


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 300), st.integers(1, 100))
def test_probabilities_and_values_solve_their_equations(seed, size, reach):
    process = random_process(seed, size, reach)
    policy = np.random.default_rng(seed).dirichlet(np.ones(3), size).T[None]
    generator = np.zeros((size, size))
    shares = np.concatenate([np.ones(2 * size), policy.ravel()])
    np.add.at(generator, (process.source, process.target), process.rate * shares)
    generator -= np.diag(generator.sum(1))
    costs = process.forced_cost + (policy * process.option_cost).sum((0, 1))
    steady = SteadyState(process, policy)
    assert steady.probabilities.sum() == pytest.approx(1)
    np.testing.assert_allclose(steady.probabilities @ generator, 0, atol=1e-13)
    np.testing.assert_allclose(costs + generator @ steady.values, steady.cost_rate, rtol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_policy_iteration_finds_the_best_of_all_policies(seed):
    process = random_process(seed, 4, 2)
    choices = itertools.product(range(3), repeat=4)
    every = [SteadyState(process, np.eye(3)[:, actions][None]) for actions in choices]
    assert process.improve(every[0]).cost_rate == pytest.approx(min(steady.cost_rate for steady in every))
