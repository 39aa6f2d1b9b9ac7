import pytest
import torch

from torchfv import InputError, Network
from torchfv.critics import Decisions
from torchfv.critics.coupling import Coupling
from torchfv.critics.exact import ExactCritic
from torchfv.engine.factory import make_engine
from torchfv.envs import loss_network, mm1k
from torchfv.estimators.exact import Exact
from torchfv.policies import Threshold
from torchfv.runtime import Runtime

OVERFLOW = Network(
    {"main": 0, "spare": 0},
    {
        "job": {
            "rate": 1,
            "change": {"main": 1},
            "on_block": {"spare": 1},
            "block_cost": 2,
            "controlled": True,
        },
        "done": {"rate": 1.2, "change": {"main": -1}},
        "spare_done": {"rate": 0.5, "per": "spare", "change": {"spare": -1}},
    },
    {"main": {"usage": {"main": 1}, "capacity": 5}, "spare": {"usage": {"spare": 1}, "capacity": 2}},
    targets={"busy": {"usage": {"main": 1, "spare": 1}, "at_least": 6, "cost": 30}},
    holding_costs={"main": 0.3, "spare": 1},
)


def price(critic, system, theta, states, samples, **settings):
    runtime = Runtime(**{"threads": 1} | settings)
    engine = make_engine(system, Threshold(system, theta), runtime)
    estimate = Exact().estimate(engine, runtime, 0.05)
    ones = torch.ones(len(states)).long()
    decisions = Decisions(torch.tensor(states).double(), 0 * ones, -ones, samples * ones)
    return critic.differences(engine, runtime, estimate, decisions, {})


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("drop_unmet", [False, True])
def test_differences_are_the_exact_ones(backend, drop_unmet):
    case = OVERFLOW, 3.4, [[0, 0], [2, 1], [4, 2]], 12_000
    found, exact = price(Coupling(drop_unmet=drop_unmet), *case, backend=backend), price(ExactCritic(), *case)
    assert found.unmet == 0
    assert (abs(found.values - exact.values) < 4 * found.errors).all()
    assert (found.errors < 0.25).all()


def test_splitting_sees_a_cost_that_plain_pairs_never_reach():
    case = loss_network(20, [1, 1], [1, 1], [1e-9, 1]), 19, [[5, 5]], 20_000
    exact = price(ExactCritic(), *case).values
    split, plain = price(Coupling(), *case), price(Coupling(drop_unmet=True), *case)
    assert plain.values == -1e-9
    assert abs(split.values - exact) < 4 * split.errors < exact - plain.values


def test_pairs_that_are_stopped_are_reported():
    case = mm1k(capacity=30), 20.5, [[10]], 1000
    kept, dropped = (price(Coupling(max_steps=5, drop_unmet=drop), *case) for drop in (False, True))
    assert kept.unmet > 0.9 and dropped.unmet == 1
    assert (kept.values, dropped.values) == (-1, 0)


def test_threads_do_not_change_the_result():
    one, two = (price(Coupling(), OVERFLOW, 3.4, [[0, 0], [2, 1]], 25_000, threads=n) for n in (1, 2))
    assert (one.values == two.values).all()


@pytest.mark.parametrize("options", [{"pairs": 0}, {"max_steps": 1.5}, {"drop_unmet": "yes"}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=f"^critic.{next(iter(options))}: "):
        Coupling(**options)
