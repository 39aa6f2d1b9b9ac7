from pathlib import Path

import pytest
import torch

from torchfv import InputError, Network
from torchfv.critics.coupling import Coupling
from torchfv.critics.exact import ExactCritic
from torchfv.envs import loss_network
from torchfv.estimators.exact import Exact
from torchfv.estimators.mc import MonteCarlo
from torchfv.exact.network import optimum, solve
from torchfv.learners.improvement import Improvement
from torchfv.policies import Linear, Threshold
from torchfv.policies.factory import build_policy
from torchfv.runtime import Runtime

TWENTY = loss_network(20, [3, 2], [1, 1], [1, 1000])
GATED = "examples.own_policy.GatedPolicy"


def excess(system, policy, critic, **options):
    learning = Improvement(**options).learn(system, policy, Exact(), critic, Runtime(threads=1))
    assert not learning.warnings
    return solve(system, learning.policy).cost_rate / optimum(system).cost_rate - 1


def test_a_linear_policy_reaches_the_optimum_from_noisy_differences():
    assert excess(TWENTY, Linear(TWENTY, "scaled"), Coupling(), updates=8) < 0.05


@pytest.mark.parametrize(("target", "seed"), [("torchfv.policies.MLP", 0), (GATED, 0), (GATED, 1)])
def test_neural_policies_do_not_stall(target, seed, monkeypatch):
    """Under both of the gated starts it pays to reject every cheap job, which later updates must undo."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    assert excess(TWENTY, build_policy(TWENTY, target, {}, seed), ExactCritic(), updates=6) < 0.05


def test_rejections_need_no_price():
    """Turning a job away costs nothing in itself, but an empty queue does."""
    events = {
        "job": {"rate": 2, "change": {"jobs": 1, "free": -1}, "controlled": True},
        "done": {"rate": 1, "change": {"jobs": -1, "free": 1}},
    }
    idle = {"idle": {"usage": {"free": 1}, "at_least": 12, "cost": 100}}
    system = Network({"jobs": 0, "free": 12}, events, None, idle, {"jobs": 1})
    assert excess(system, Linear(system), ExactCritic(), updates=8) < 0.01


class Ring:
    """Three places, visited at random. The action named after the place is cheapest; action 0 is quick."""

    num_actions = 3

    def initial_state(self):
        return torch.zeros(1, dtype=torch.float64)

    def step(self, states, actions, generator):
        following = torch.randint(3, states.shape, generator=generator).double()
        return following, 5.0 + (actions != states[:, 0]), torch.where(actions == 0, 1.0, 2.0)


def test_a_simulator_with_three_actions_is_solved_per_unit_time():
    """The least cost a step takes action 0 at place 0; the least cost rate takes a slow one there."""
    learner, system = Improvement(updates=4, effort=0.2), Ring()
    learning = learner.learn(system, Linear(system), MonteCarlo(events=100), Coupling(), Runtime(threads=1))
    first, *others = learning.policy(torch.arange(3.0)[:, None]).argmax(1).tolist()
    assert first != 0 and others == [1, 2]


def test_a_threshold_is_sent_to_the_other_learner():
    with pytest.raises(InputError, match="use learner=policy_gradient"):
        excess(TWENTY, Threshold(TWENTY, 3), ExactCritic())
