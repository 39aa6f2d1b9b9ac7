import math

import pytest
import torch
from torch import nn
from torch.distributions import Normal, TanhTransform, TransformedDistribution

import torchfv
from torchfv.api.policy_file import save_policy
from torchfv.engine.factory import make_engine
from torchfv.estimators.cells import Cells
from torchfv.runtime import Runtime


class Newsvendor:
    """Orders for a demand that is its state plus an exponential draw, with a shortage nine times as dear."""

    action_bounds, bounds = ([0], [8]), ([0], [2])

    def initial_state(self):
        return torch.ones(1)

    def step(self, states, actions, generator):
        assert actions.shape == (len(states), 1) and 0 <= actions.min() <= actions.max() <= 8
        draws = torch.rand(2, len(states), generator=generator, dtype=states.dtype)
        spare = actions[:, 0] - states[:, 0] + torch.log1p(-draws[0])
        return 2 * draws[1, :, None], spare.relu() + 9 * (-spare).relu(), torch.ones_like(spare)


class Offset(nn.Module):
    def __init__(self, wrap):
        super().__init__()
        self.offset, self.wrap = nn.Parameter(torch.tensor(4.0)), wrap

    def forward(self, states):
        return self.wrap(states + self.offset)


def cost_of(offset, deviation=0.0):
    """While the order is above the state."""
    return offset - 1 + 10 * math.exp(deviation**2 / 2 - offset)


@pytest.mark.parametrize(
    ("wrap", "exact"),
    [
        (lambda x: x, cost_of(4)),
        (lambda x: x[:, 0], cost_of(4)),
        (lambda x: Normal(x - 1, 0.7), cost_of(3, 0.7)),
    ],
)
def test_actions_or_a_distribution_are_taken_and_a_seed_fixes_them(wrap, exact):
    engine, states = make_engine(Newsvendor(), Offset(wrap), Runtime()), torch.ones(40_000, 1)
    first, second = (engine.step(states, seed=3).costs for _ in range(2))
    assert torch.equal(first, second) and abs(first.mean() - exact) < 4 * first.std() / 200


class Sampler(Cells):
    """Spares the final evaluation its search for rare states."""

    def estimate(self, engine, runtime, rel_error):
        return self.sample(engine, runtime, {})


QUICK = {"estimator": Sampler(particles=512, steps=2), "learner_options": {"updates": 16}}


def test_a_skewed_cost_is_learned_by_its_mean_and_the_policy_is_stored(tmp_path):
    """The best order is log 10 above the state. A step by signs or ranks would find the median, log 2."""
    training = torchfv.train(Newsvendor(), torchfv.policies.Linear(Newsvendor()), rel_error=0.1, **QUICK)
    states = torch.tensor([[0.5], [1.5]], dtype=torch.float64)
    assert (training.policy(states) - states)[:, 0].tolist() == pytest.approx([math.log(10)] * 2, abs=0.3)
    save_policy(tmp_path, training.policy)
    assert torch.equal(torchfv.load_policy(tmp_path)(states), training.policy(states))


def test_the_centre_of_a_squashed_normal_is_learned():
    def squashed(x):
        scale = torch.distributions.AffineTransform(4.0, 4.0)
        return TransformedDistribution(Normal(x / 4 - 1, 0.1), [TanhTransform(), scale])

    training = torchfv.train(Newsvendor(), Offset(squashed), rel_error=0.1, **QUICK)
    assert training.policy(torch.ones(1, 1)).item() == pytest.approx(1 + math.log(10), abs=0.3)


def test_collect_gives_the_actions():
    steps = torchfv.collect(Newsvendor(), Offset(lambda x: x), estimator_options={"particles": 64})
    assert torch.allclose(steps.actions, steps.states + 4)


@pytest.mark.parametrize(
    ("options", "bounds", "message"),
    [
        ({"critic": "coupling"}, ([0], [8]), "^critic: coupling needs discrete actions"),
        ({"learner": "improvement"}, ([0], [8]), "^learner: improvement needs discrete actions"),
        ({}, ([8], [0]), "action_bounds: must be the least and the greatest"),
        ({}, ([0], [math.inf]), "action_bounds: must be finite"),
    ],
)
def test_what_cannot_serve_is_named(options, bounds, message):
    system = Newsvendor()
    system.action_bounds = bounds
    with pytest.raises(torchfv.InputError, match=message):
        torchfv.train(system, **options)
