"""Systems that are too large to solve, against closed forms. Each must hold within twice its half-width."""

import math
from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchfv
from benchmarks.large_systems import gaussian, generate
from torchfv import InputError, Network
from torchfv.api.estimate import run_estimate
from torchfv.envs import mm1k
from torchfv.estimators.guided import Guided
from torchfv.policies import Threshold
from torchfv.runtime import Observer, Runtime


def assert_holds(result, interval, exact):
    assert result.converged and abs(interval.value - exact) <= interval.high - interval.low


class Keeper(Observer):
    def __init__(self):
        self.snapshots = []

    def checkpoint(self, snapshot):
        self.snapshots.append(snapshot)


def parts(odds, when, **more):
    """Parts p0, p1, ... that fail at the `odds`, and are mended at the rate 1."""
    events = {f"mend{k}": {"rate": 1, "change": {f"p{k}": -1}} for k in range(len(odds))}
    events |= {
        f"fail{k}": {"rate": rate, "when": f"p{k} == 0", "change": {f"p{k}": 1}}
        for k, rate in enumerate(odds)
    }
    return Network({f"p{k}": 0 for k in range(len(odds))}, events, targets={"down": {"when": when}}, **more)


def every(numbers):
    return " and ".join(f"p{k}" for k in numbers)


def test_large_cut_sets_are_found_beside_a_small_one():
    tree = parts(
        [1e-10] + [0.05] * 21, " or ".join(map(every, [[0], range(1, 8), range(8, 15), range(15, 22)]))
    )
    found, large = torchfv.estimate(tree, rel_error=0.15), (0.05 / 1.05) ** 7
    assert_holds(found, found.targets["down"], 1e-10 + 3 * large)
    shares = sorted(found.terms["down"].values())
    assert shares == pytest.approx(np.array([1e-10, *[large] * 3]) / (1e-10 + 3 * large), rel=0.4)


def test_terms_beyond_the_heads_share_them():
    """Any three of 20 parts, written out as 1,140 terms."""
    found = torchfv.estimate(
        parts([1e-4] * 20, " or ".join(map(every, combinations(range(20), 3)))), rel_error=0.2
    )
    assert_holds(found, found.targets["down"], 1140 * 1e-12)


def test_negligible_terms_are_retired_and_a_resumed_run_knows_it():
    pairs = parts([1e-3] * 2 + [1e-7] * 14, " or ".join(every([k, k + 1]) for k in range(0, 16, 2)))
    keeper = Keeper()
    found = run_estimate(pairs, None, Guided(), 0.1, Runtime(observer=keeper, max_events=3e7))
    assert_holds(found, found.targets["down"], (1e-3 / 1.001) ** 2)
    lessons = keeper.snapshots[-1]["parts"]["estimate"]["state"]["teacher"]["lessons"]
    assert lessons["retired"] == [*range(1, 8)]
    resumed = run_estimate(pairs, None, Guided(), 0.1, Runtime(snapshot=keeper.snapshots[-1]))
    assert resumed.targets == found.targets


@pytest.mark.parametrize("size", [2, 3])
def test_parts_that_are_each_down_at_many_steps_but_seldom_together(size):
    found = torchfv.estimate(
        parts([1e-3] * size, every(range(size))), estimator="guided", rel_error=0.1, max_events=3e7
    )
    assert_holds(found, found.targets["down"], (1e-3 / 1.001) ** size)


@pytest.mark.parametrize("seed", [12, 35, 3018])
def test_a_sample_of_the_large_calibration(seed):
    """The last has two sides by a horizon, and one is lost if the heads share their errors."""
    case = generate(seed)
    interval, found = case.ask(rel_error=0.2)
    assert_holds(found, interval, case.exact)


def test_a_horizon_names_the_terms_that_are_met():
    found = torchfv.reach(parts([1e-3] * 3 + [1e-9], f"{every(range(3))} or p3"), horizon=2, rel_error=0.15)
    exact = torchfv.reach(
        parts([1e-3] * 3 + [1e-9], f"{every(range(3))} or p3"), horizon=2, estimator="exact"
    )
    assert_holds(found, found.reached["down"], exact.reached["down"].value)
    assert min(found.terms["down"].values()) == pytest.approx(1 - 2e-9 / exact.reached["down"].value, rel=0.3)


def test_a_horizon_within_which_no_plain_path_moves():
    found = torchfv.reach(parts([1e-7] * 2, every(range(2))), horizon=1e-3, rel_error=0.2)
    assert_holds(found, found.reached["down"], 1e-20)


def linear(size, memory, bound, scored=False):
    """It fails when |x0 - x1 + ...| passes `bound` of its stationary deviations."""
    c = (-1.0) ** np.arange(size) * math.sqrt((1 - memory**2) / size)
    return gaussian.Linear(memory * np.eye(size), np.eye(size), c, bound, True, scored, True)


@pytest.mark.parametrize("scored", [False, True])
def test_both_sides_of_a_limit_are_found(scored):
    found = torchfv.estimate(linear(3, 0.5, 8, scored), rel_error=0.15)
    assert_holds(found, found.cost_rate, 2 * norm.sf(8))


def test_a_single_rare_draw_is_within_reach_by_a_horizon():
    found = torchfv.reach(linear(1, 0.1, 7), horizon=5, rel_error=0.15)
    assert_holds(found, found.reached["failed"], gaussian.passage(0.1, 7, True, 5))


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_policy_and_its_rejections(backend):
    queue = mm1k(arrival_rate=0.3, capacity=14)
    policy = Threshold(queue, 10.5)
    found = torchfv.estimate(queue, policy, estimator="guided", rel_error=0.15, backend=backend)
    assert_holds(found, found.cost_rate, torchfv.estimate(queue, policy, estimator="exact").cost_rate.value)


def test_sensitivities():
    queue = mm1k(arrival_rate=torch.tensor(0.4, requires_grad=True), capacity=15)
    found, exact = (torchfv.estimate(queue, estimator=name, rel_error=0.1) for name in ("guided", "exact"))
    (slope,), (truth,) = (one.sensitivities["cost_rate"].values() for one in (found, exact))
    assert_holds(found, slope, truth.value)


def test_its_particles_train_a_policy():
    queue = mm1k(arrival_rate=0.4, capacity=15)
    policy = Threshold(queue, 9.0)
    before = torchfv.estimate(queue, policy, estimator="exact").cost_rate.value
    trained = torchfv.train(queue, policy, estimator="guided", rel_error=0.3, max_events=3e6)
    assert torchfv.estimate(queue, trained.policy, estimator="exact").cost_rate.value < before / 2


def test_a_module_of_the_users_own_is_trained():
    module = torch.nn.Linear(1, 1)
    torch.nn.init.constant_(module.weight, 0.1)
    found = torchfv.estimate(
        mm1k(arrival_rate=0.3, capacity=14), estimator_options={"value": module}, rel_error=0.15
    )
    assert_holds(found, found.cost_rate, 0.7 * 0.3**15)
    assert module.weight.item() != pytest.approx(0.1)


@pytest.mark.parametrize(
    ("value", "words"),
    [(3, "must be a torch.nn.Module"), (torch.nn.Linear(1, 2), r"must return .* \[batch\]")],
)
def test_a_bad_value_is_named(value, words):
    with pytest.raises(InputError, match=f"estimator.value: {words}"):
        torchfv.estimate(mm1k(), estimator_options={"value": value})


def test_a_run_goes_on_from_a_checkpoint_to_the_same_result_on_other_threads():
    system, keeper = parts([1e-3] * 4, every(range(4))), Keeper()
    whole, snapshots = (
        run_estimate(system, None, Guided(), 0.2, Runtime(observer=keeper, threads=2)),
        keeper.snapshots,
    )
    for snapshot in (snapshots[len(snapshots) // 2], snapshots[-1]):
        resumed = run_estimate(system, None, Guided(), 0.2, Runtime(snapshot=snapshot, threads=1))
        assert (resumed.targets, resumed.events) == (whole.targets, whole.events)


class TestNoAnswer:
    def test_what_was_not_reached_is_unknown_and_the_budget_is_used(self):
        events = {"up": {"rate": 0.3, "change": {"n": 2}}, "down": {"rate": 1, "change": {"n": -2}}}
        odd = Network({"n": 0}, events, targets={"odd": {"when": "n == 31"}})
        found = torchfv.estimate(odd, estimator="guided", max_events=1e6)
        assert not found.converged and math.isnan(found.targets["odd"].value) and found.events >= 1e6
        assert "unknown and may be large" in found.warnings[0] and "impossible" not in found.warnings[0]

    def test_what_the_bounds_rule_out_may_be_impossible(self):
        found = torchfv.estimate(parts([0.1] * 2, "p0 + p1 >= 3"), estimator="guided")
        assert not found.converged and "may be impossible" in found.warnings[0]
