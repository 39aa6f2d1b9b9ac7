import numpy as np
import pytest
import torch

from benchmarks.labyrinth_exact import transitions
from torchfv import InputError, Network, lookahead
from torchfv.critics import Decisions
from torchfv.critics.control_variates import NetworkControlVariates
from torchfv.critics.coupling import Coupling
from torchfv.critics.exact import ExactCritic
from torchfv.critics.fitted import Fitted
from torchfv.engine.factory import make_engine
from torchfv.envs import Labyrinth
from torchfv.estimators.cells import Cells
from torchfv.estimators.exact import Exact
from torchfv.learners.decision_points import DecisionPoints
from torchfv.policies import Linear
from torchfv.runtime import Runtime

SHOP = Network(
    {"a": 0, "b": 0},
    {
        "order": {"rate": 1, "change": {"a": 1}, "block_cost": 3, "controlled": True},
        "cut": {"rate": 2, "change": {"a": -1, "b": 1}},
        "pack": {"rate": 1.5, "change": {"b": -1}},
        "rush": {"rate": 0.7, "change": {"a": -1}, "cost": 2},
    },
    {"room": {"usage": {"a": 1, "b": 1}, "capacity": 4}},
    holding_costs={"a": 1, "b": 0.5},
    decisions={"worker": {"cut": ["cut"], "both": ["pack", "rush"], "idle": []}},
)


@pytest.mark.parametrize(
    "critic",
    [Coupling(), NetworkControlVariates(), Fitted(), Fitted("neighbours"), Fitted(features="one_hot")],
)
def test_every_critic_prices_events_and_options_as_the_exact_one(critic):
    runtime = Runtime(threads=1)
    engine = make_engine(SHOP, Linear(SHOP), runtime)
    estimate = Exact().estimate(engine, runtime, 0.05)
    points = DecisionPoints.of(engine, estimate.buffer, runtime.rng)
    choices, particles = np.nonzero(points.rates)
    decisions = points.decisions(choices, particles, np.full(len(choices), 1000))
    found, exact = (
        one.differences(engine, runtime, estimate, decisions, {}) for one in (critic, ExactCritic())
    )
    # The leak of `neighbours` shortens its horizon to a thousand steps.
    allowed = 0.02 * exact.values.abs().max() if found.errors is None else 4.5 * found.errors + 1e-3
    assert set(choices) == {0, 2, 3} and ((found.values - exact.values).abs() < allowed).all()


def calm_corridor(discount):
    """The question of going right rather than left in each cell, under random actions, and its answer."""
    maze, runtime = Labyrinth(maze=["S...E"], wind=0), Runtime(threads=1)
    cells, chances, rewards = transitions(maze)
    values = np.linalg.solve(np.eye(5) - discount * chances.mean(1), -rewards)
    engine, ones = make_engine(maze, Linear(maze), runtime), torch.ones(5).long()
    decisions = Decisions(torch.tensor(cells).double(), ones, 3 * ones, 8 * ones)
    question = engine, runtime, Cells(64).sample(engine, runtime, {}), decisions
    return question, values, discount * (chances[:, 1] - chances[:, 3]) @ values


@pytest.mark.parametrize(
    ("options", "calls", "tolerance"),
    [
        ({}, 1, 1e-9),
        ({"features": "one_hot"}, 1, 1e-9),
        ({"value": "mlp"}, 3, 0.05),
    ],
)
def test_discounted_values_of_a_simulator(options, calls, tolerance):
    (question, values, gaps), memory = calm_corridor(0.8), {}
    for _ in range(calls):
        found = Fitted(discount=0.8, **options).differences(*question, memory)
    assert found.values.numpy() == pytest.approx(gaps, abs=tolerance)
    assert found.state_values.numpy() == pytest.approx(values, abs=2 * tolerance)


def test_a_module_of_ones_own_is_trained_in_place():
    question, _, gaps = calm_corridor(0.8)
    module = torch.nn.Linear(2, 1)
    module.load_state_dict({"weight": torch.zeros(1, 2), "bias": torch.zeros(1)})
    found = Fitted(module, discount=0.8).differences(*question, {})
    assert module.weight[0, 0] < 0 and (found.values[:4] < 0).all() and (gaps[:4] < 0).all()


def test_a_lookahead_on_the_true_values_gives_the_true_differences():
    (engine, runtime, _, decisions), values, gaps = calm_corridor(0.8)
    found = lookahead(
        engine, runtime, decisions, lambda x: torch.tensor(values)[x[:, 0].long()], discount=0.8
    )
    assert found.values.numpy() == pytest.approx(gaps)


@pytest.mark.parametrize(
    "options", [{"value": "table"}, {"discount": 1}, {"capacity": 0}, {"features": "tiles", "value": "mlp"}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=f"^critic.{next(iter(options))}: "):
        Fitted(**options)
