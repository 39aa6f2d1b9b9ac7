import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv.values.td import kernels
from torchfv.values.td.runs import compressed


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 1000), st.floats(0, 1), st.booleans())
def test_the_sparse_update_is_algorithm_2(seed, decay, weighted):
    rng, size, discount, step = np.random.default_rng(seed), 5, 0.9, 0.1
    features = np.eye(size - 1)[rng.integers(size - 1, size=(30, 1))]
    rule = kernels.Rule(discount, decay, 2 * step, 1e15, weighted, 0.01)
    indices = np.zeros((1, size), dtype=np.int64), np.zeros(1, dtype=np.int64)
    learner = kernels.Weights(*np.zeros((3, 1, size)), *indices, np.zeros(1), np.ones(1))
    split = kernels.Split(*np.zeros((2, 1, 1, 2)))
    weights, trace, carried = np.zeros(size), np.zeros(size), 1.0
    for before, after in itertools.pairwise(features):
        weight, reward = rng.uniform(0.5, 1.5, 1), rng.normal(size=1)
        steps = kernels.Steps(np.full(1, 0.1), weight < 1, weight, reward)
        kernels.learn_steps(learner, split, rule, compressed(before, 1.0), compressed(after, 1.0), steps)
        here, there = np.append(before, 1), np.append(after, 1)
        trace += carried * here
        weights += step * trace * (weight * (reward + discount * weights @ there) - weights @ here)
        trace *= discount * decay * weight
        carried *= weight if weighted else 1
    assert learner.weights[0] == pytest.approx(weights, abs=1e-4)
