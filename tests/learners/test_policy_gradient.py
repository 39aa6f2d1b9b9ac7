import numpy as np
import pytest

from torchfv import InputError, Network
from torchfv.critics.coupling import Coupling
from torchfv.critics.exact import ExactCritic
from torchfv.envs import loss_network, mm1k_control
from torchfv.estimators.exact import Exact
from torchfv.estimators.ladder import Ladder
from torchfv.estimators.mc import MonteCarlo
from torchfv.exact.network import solve
from torchfv.learners.policy_gradient import PolicyGradient
from torchfv.policies import Linear, Threshold
from torchfv.runtime import Runtime

QUEUE = mm1k_control()
SIX = loss_network(6, [1, 5], [2, 5 / 0.3], [2e3, 2e4])


def learn(system, policy, estimator=None, critic=None, **options):
    learner = PolicyGradient(**options)
    return learner.learn(system, policy, estimator or Exact(), critic or ExactCritic(), Runtime(threads=1))


def cost(system, theta):
    return solve(system, Threshold(system, theta)).cost_rate


@pytest.mark.parametrize(
    ("system", "theta", "estimator"),
    [(QUEUE, 28.1, Ladder()), (QUEUE, 10, Exact()), (SIX, 0.1, Exact()), (SIX, 50, Exact())],
)
def test_the_best_thresholds_are_found(system, theta, estimator):
    candidates = [[k] for k in range(10, 25)] if system is QUEUE else list(np.ndindex(6, 6))
    best = min(candidates, key=lambda candidate: cost(system, candidate))
    learning = learn(system, Threshold(system, theta), estimator, Coupling())
    assert learning.policy.theta.tolist() == list(best)
    assert not learning.warnings


@pytest.mark.parametrize("theta", [0.1, 29.5])
def test_thresholds_cross_sizes_that_never_occur(theta):
    events = {
        "batch": {"rate": 1, "change": {"jobs": 3}, "block_cost": 60, "controlled": True},
        "done": {"rate": 1, "change": {"jobs": -3}},
    }
    system = Network({"jobs": 2}, events, {"room": {"usage": {"jobs": 1}, "capacity": 40}}, None, {"jobs": 1})
    learning = learn(system, Threshold(system, theta))
    assert solve(system, learning.policy).cost_rate == pytest.approx(min(cost(system, k) for k in range(40)))


def test_a_threshold_that_is_never_reached_stays_put_and_says_so():
    learning = learn(QUEUE, Threshold(QUEUE, 90.1), MonteCarlo(events=2000), Coupling(pairs=10))
    assert learning.policy.thresholds == [91]
    assert "nothing was learned" in learning.warnings[0]


@pytest.mark.parametrize("step", ["constant", "inverse"])
def test_published_steps_descend_the_cost_per_arrival(step):
    theta, expected = 20.5, []
    for update in (1, 2, 3):
        slope = (cost(QUEUE, theta + 1e-5) - cost(QUEUE, theta - 1e-5)) / 2e-5 / 0.7
        theta -= 10 * slope / (update if step == "inverse" else 1)
        expected.append(theta)
    learning = learn(QUEUE, Threshold(QUEUE, 20.5), step=step, learning_rate=10, updates=3)
    assert [update.theta[0] for update in learning.history] == pytest.approx(expected)


def test_published_steps_are_clipped_and_kept_in_range():
    def first(system, theta, **options):
        return learn(system, Threshold(system, theta), step="constant", updates=1, **options).history[0].theta

    assert first(QUEUE, 28.1, learning_rate=10, clip=1) == pytest.approx([27.1])
    assert first(QUEUE, 28.1, learning_rate=10, theta_floor=0.1) == pytest.approx([0.1])
    assert first(SIX, 0.1) == pytest.approx([4.9, 4.9])


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_a_module_improves_whatever_the_scale_of_the_costs(scale):
    system = loss_network(3, [2, 1], [1, 1], [scale, 30 * scale])
    policy = Linear(system).float()
    before = solve(system, policy).cost_rate
    learn(system, policy, updates=25)
    assert solve(system, policy).cost_rate < 0.5 * before


@pytest.mark.parametrize(
    "options", [{"step": "big"}, {"learning_rate": 0}, {"clip": -1}, {"theta_floor": -1}, {"updates": 0}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=f"^learner.{next(iter(options))}: "):
        PolicyGradient(**options)
