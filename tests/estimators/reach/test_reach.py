"""Simulated answers against closed forms and the exact solver. Each must hold within twice its half-width."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import poisson

import torchfv
from benchmarks.reach_coverage import COUNT, DORMANT, FLAWED, PAIRS, network
from torchfv import InputError, Network
from torchfv.api.reach import run_reach
from torchfv.envs import mm1k
from torchfv.estimators.ladder import Ladder
from torchfv.policies import Threshold
from torchfv.runtime import Observer, Runtime

SHARDS = network(
    "n >= 4",
    {"n": 0},
    fail=("(20 - n) * 0.00405", {"n": 1}, "n < 4"),
    mend=("n * 365 / 6.5", {"n": -1}, "n < 4"),
)
RACE = network(
    "won",
    {"won": 0, "lost": 0},
    win=(1, {"won": 1}, "not won + lost"),
    lose=(3, {"lost": 1}, "not won + lost"),
)


def assert_holds(result, exact):
    (interval,) = (result.reached or result.time_to).values()
    assert result.converged and abs(interval.value - exact) <= interval.high - interval.low


def solved(system, horizon, policy=None):
    result = torchfv.reach(system, policy, horizon=horizon, estimator="exact")
    return (result.reached or result.time_to)["t"].value


def test_the_mean_years_to_a_loss_of_data():
    assert_holds(torchfv.reach(SHARDS), 3.40227e10)


@pytest.mark.parametrize("system", [DORMANT, COUNT])
def test_the_first_steps_count_once_in_a_mean_time(system):
    result = torchfv.reach(system, rel_error=0.1)
    assert_holds(result, exact := solved(system, None))
    assert result.time_to["t"].value == pytest.approx(exact, rel=0.04)


def test_a_stay_at_the_start_that_is_too_long_to_settle_is_named():
    result = torchfv.reach(DORMANT, rel_error=0.04)
    assert not result.converged and "stays long in its first states" in result.warnings[0]
    assert result.time_to["t"].low < solved(DORMANT, None) < result.time_to["t"].high


def test_early_hits_do_not_hide_a_later_hazard():
    result = torchfv.reach(FLAWED, horizon=3e6, rel_error=0.2, max_events=1e8)
    assert_holds(result, solved(FLAWED, 3e6))


def test_a_population_that_is_far_from_settled():
    assert_holds(torchfv.reach(PAIRS, horizon=100, rel_error=0.15), 2.5728e-10)


def test_a_horizon_that_only_a_rush_of_events_can_meet():
    result = torchfv.reach(network("n >= 25", {"n": 0}, tick=(1, {"n": 1})), horizon=4, rel_error=0.15)
    assert_holds(result, poisson.sf(24, 4))
    time, value, low, high = result.curves["t"][:, 55]
    assert abs(value - poisson.sf(24, time)) <= high - low


def test_a_horizon_of_many_millions_of_events_does_not_cost_in_proportion():
    result = torchfv.reach(SHARDS, horizon=1e8, rel_error=0.2, max_events=1e8)
    assert_holds(result, -math.expm1(-1e8 / 3.40227e10))


def test_a_hazard_that_sets_in_late_is_not_taken_for_a_constant_one(monkeypatch):
    monkeypatch.setattr("torchfv.estimators.reach.search._PROBE_STEPS", 32)
    wear = network(
        "worn >= 3",
        {"worn": 0, "on": 0},
        age=(8e-4, {"worn": 1}),
        up=(1, {"on": 1}, "not on"),
        down=(1, {"on": -1}),
    )
    assert_holds(torchfv.reach(wear, horizon=150, rel_error=0.3), poisson.sf(2, 0.12))


@pytest.mark.parametrize("estimator", ["ladder", "mc"])
def test_a_final_state_ends_a_path(estimator):
    assert_holds(torchfv.reach(RACE, horizon=1e9, estimator=estimator), 0.25)


def test_a_target_that_may_never_be_met_has_no_mean_time():
    result = torchfv.reach(RACE)
    assert result.time_to["t"].value == math.inf and "from {won: 0, lost: 1}" in result.warnings[0]


def test_what_is_certain_needs_no_simulation():
    targets = {"start": "jobs == 0", "beyond": "jobs > 5"}
    queue = Network.from_reader(lambda _: mm1k(capacity=5).model, targets=targets)
    result = torchfv.reach(queue, horizon=3)
    assert ([interval.value for interval in result.reached.values()], result.events) == ([1, 0], 0)


@pytest.mark.parametrize("horizon", [None, 30])
def test_a_policy_is_followed(horizon):
    queue = Network.from_reader(lambda _: mm1k(capacity=20).model, targets={"t": "jobs >= 9"})
    policy = Threshold(queue, 7.1)
    assert solved(queue, horizon, policy) != pytest.approx(solved(queue, horizon), rel=0.5)
    assert_holds(torchfv.reach(queue, policy, horizon=horizon, rel_error=0.1), solved(queue, horizon, policy))


class Streak:
    """Tosses a coin once a unit of time, and counts the heads in a row."""

    num_actions = 1

    def initial_state(self):
        return torch.zeros(1, dtype=torch.float64)

    def step(self, states, actions, generator):
        heads = torch.rand(states.shape, generator=generator, dtype=torch.float64) < 0.5
        after = (states + 1) * heads
        return after, (after[:, 0] >= 4).double(), torch.ones(len(states), dtype=torch.float64)


class NamedStreak(Streak):
    def targets(self, states):
        return {"long": states[:, 0] >= 20}


def test_a_simulator_meets_its_first_cost_or_its_own_targets():
    assert_holds(torchfv.reach(Streak(), rel_error=0.1), 2**5 - 2)
    assert_holds(torchfv.reach(NamedStreak(), horizon=22, rel_error=0.15), 2.0**-19)


def test_a_run_goes_on_from_a_checkpoint_to_the_same_result():
    class Keeper(Observer):
        def checkpoint(self, snapshot):
            snapshots.append(snapshot)

    two = Network.from_reader(lambda _: SHARDS.model, targets={"a": "n >= 1", "b": "n >= 3"})
    snapshots = []
    whole = run_reach(two, None, Ladder(), 1.0, 0.15, Runtime(observer=Keeper(), threads=2))
    assert len(snapshots) > 5
    for snapshot in snapshots[::3]:
        resumed = run_reach(two, None, Ladder(), 1.0, 0.15, Runtime(snapshot=snapshot, threads=1))
        assert (resumed.reached, resumed.events) == (whole.reached, whole.events)


def test_a_budget_holds_and_is_named():
    result = torchfv.reach(SHARDS, horizon=1, rel_error=1e-3, max_events=1e6)
    assert not result.converged and result.events < 1.1e6 and "max_events" in result.warnings[-1]
    assert np.isfinite(result.reached["t"].high)


@pytest.mark.parametrize(
    ("system", "options", "words"),
    [
        (mm1k(), {}, "reach needs one"),
        (SHARDS, {"horizon": 0}, "horizon: must be above 0"),
        (SHARDS, {"horizon": 1, "estimator": "fv"}, "takes ladder, guided, mc or exact"),
    ],
)
def test_bad_input_is_named(system, options, words):
    with pytest.raises(InputError, match=words):
        torchfv.reach(system, **options)
