import numpy as np
import pytest
import torch

from torchfv.envs import MarkovChain, gamblers_ruin
from torchfv.exact.chains import chain_values

LOGITS, REWARDS = torch.tensor(np.random.default_rng(0).normal(size=(2, 5, 5)))


def transitions(parameters):
    return torch.softmax(parameters[0] * LOGITS + parameters[1] * REWARDS, dim=1)


def by_definition(parameters, discount=1.0, horizon=400, average=False):
    moves, values = transitions(parameters), torch.zeros(5).double()
    for _ in range(horizon):
        before, values = values, (moves * (REWARDS + discount * values)).sum(1)
    return torch.cat([values - values[0], (values - before)[:1]]) if average else values


@pytest.mark.parametrize("problem", [{"discount": 0.9}, {"horizon": 6, "discount": 0.8}, {"average": True}])
def test_values_and_gradients_match_their_definition(problem):
    point = torch.tensor([0.7, -0.3]).double()
    table = chain_values(MarkovChain(transitions, REWARDS, parameters=point, **problem))
    slopes = torch.autograd.functional.jacobian(lambda at: by_definition(at, **problem), point)
    np.testing.assert_allclose(table, np.column_stack([by_definition(point, **problem), slopes]), atol=1e-10)


def test_tiny_probabilities_of_ruin_keep_their_digits():
    powers = (1 / 9) ** np.arange(101)
    np.testing.assert_allclose(chain_values(gamblers_ruin(100, 0.9))[:, 0], powers - powers[-1], rtol=1e-12)


def test_the_gradient_of_a_fair_game_is_not_zero():
    i = np.arange(21)
    np.testing.assert_allclose(chain_values(gamblers_ruin(20, 0.5))[:, 1], -2 * i * (20 - i) / 20, atol=1e-13)
