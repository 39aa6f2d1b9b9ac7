import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import gammainc

from torchfv import Network
from torchfv.estimators.exact import Exact, cheap_reach
from torchfv.exact import TooLarge, passage
from torchfv.exact.reach import chances_by, mean_time
from torchfv.policies import Threshold
from torchfv.runtime import Runtime


def chain(up, down, target, start=0, step=-1, **more):
    events = {"up": {"rate": up, "change": {"n": 1}, **more}, "down": {"rate": down, "change": {"n": step}}}
    return Network({"n": start}, events, targets={"t": {"when": target}})


def climbing_time(ups, downs):
    """The mean time for a birth-death chain to climb from 0 past its last rate."""
    total = step = 0.0
    for up, down in zip(ups, downs, strict=True):
        step = (1 + down * step) / up
        total += step
    return total


SHARDS = chain("0.00405 * (20 - n)", "n * 365 / 6.5", "n >= 4")
YEARS = climbing_time([0.00405 * (20 - n) for n in range(4)], [n * 365 / 6.5 for n in range(4)])


def test_the_mean_years_until_a_fourth_shard_is_missing():
    assert mean_time(SHARDS, 0) == pytest.approx(YEARS, rel=1e-12)
    assert mean_time(chain(0.5, 1, "n == 300"), 0) == pytest.approx(climbing_time([0.5] * 300, [1] * 300))


@pytest.mark.parametrize("horizon", [1e6, 1e10, 1e13])
def test_a_horizon_of_very_many_events(horizon):
    expected = -np.expm1(-horizon * np.arange(1, 65) / 64 / YEARS)
    chances = chances_by(SHARDS, 0, horizon)
    assert chances[-1] == pytest.approx(expected[-1], rel=1e-6, abs=0)
    np.testing.assert_allclose(chances, expected, rtol=1e-2)


def test_molecules_that_vanish_in_pairs():
    n = np.arange(71)
    generator = np.diag(np.ones(70), 1) + np.diag(0.0005 * (n * (n - 1))[2:], -2)
    generator[70] = 0
    expected = expm(100 * (generator - np.diag(generator.sum(1))))[30, 70]
    network = chain(1, "0.0005 * n * (n - 1)", "n >= 70", start=30, step=-2)
    assert chances_by(network, 0, 100)[-1] == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize(("stages", "horizon"), [(100, 1.0), (100, 130.0), (3, 1e-9)])
def test_a_short_horizon_keeps_its_relative_accuracy(stages, horizon):
    chances = chances_by(chain(1, 0, f"n == {stages}"), 0, horizon)
    assert chances[[31, 63]] == pytest.approx(gammainc(stages, [horizon / 2, horizon]), rel=1e-9, abs=0)


def test_slow_stages_beside_a_fast_switch():
    events = {
        "flip": {"rate": 1e9, "change": {"on": "1 - 2 * on"}},
        "wear": {"rate": "2 * on", "change": {"n": 1}},
    }
    network = Network({"on": 0, "n": 0}, events, targets={"t": {"when": "n == 20"}})
    assert chances_by(network, 0, 2.0)[-1] == pytest.approx(gammainc(20, 2.0), rel=1e-6, abs=0)


def test_both_methods_agree_on_two_unbounded_queues(monkeypatch):
    events = {
        "in": {"rate": 0.3, "change": {"a": 1, "served": 1}},
        "on": {"rate": 2, "change": {"a": -1, "b": 1}},
        "out": {"rate": 1, "change": {"b": -1}},
    }
    network = Network({"a": 0, "b": 0, "served": 0}, events, targets={"t": {"when": "b >= 20"}})
    uniformised = chances_by(network, 0, 300.0)[-1]
    monkeypatch.setattr(passage, "_QUICK", 0)
    assert 0 < uniformised < 1e-7
    assert chances_by(network, 0, 300.0)[-1] == pytest.approx(uniformised, rel=1e-6, abs=0)


def test_targets_that_hold_at_once_or_may_never():
    events = {"win": {"rate": "n", "change": {"n": 1}}, "lose": {"rate": "3 * n", "change": {"n": -1}}}
    network = Network({"n": 1}, events, targets={"now": {"when": "n > 0"}, "rich": {"when": "n == 3"}})
    times, chances = cheap_reach(network, None, None), cheap_reach(network, None, 1e3)
    assert [one.value for one in times.time_to.values()] == [0, math.inf]
    assert times.converged and "'rich' may never be met" in times.warnings[0]
    assert [one.value for one in chances.reached.values()] == pytest.approx([1, 2 / 26])
    assert chances.curves["rich"].shape == (4, 64) and not chances.time_to


def test_a_policy_can_keep_a_target_out_of_reach():
    network = chain(1, 1, "n == 9", controlled=True)
    assert mean_time(network, 0, Threshold(network, 20)) == pytest.approx(45)
    assert mean_time(network, 0, Threshold(network, 4)) == math.inf
    assert not chances_by(network, 0, 50.0, Threshold(network, 4)).any()


def test_a_chain_that_may_drift_away_is_refused():
    with pytest.raises(TooLarge, match="n: unbounded"):
        mean_time(chain(2, 1, "n == 0", start=3), 0, cheap=True)


def test_the_solver_stops_when_its_time_is_up():
    found = Exact().reach(SimpleNamespace(system=SHARDS, policy=None), Runtime(max_seconds=1e-9), 0.05, 1.0)
    assert not found.converged and math.isnan(found.reached["t"].value)


def test_a_rare_escape_may_take_most_of_the_mean_time():
    up = [2 if 30 <= n < 200 else 0.1 for n in range(1, 400)]
    events = {"up": {"rate": "2 if 30 <= n < 200 else 0.1", "change": {"n": 1}}}
    events["down"] = {"rate": 1, "change": {"n": -1}}
    network = Network({"n": 1}, events, targets={"empty": {"when": "n == 0"}})
    assert mean_time(network, 0) == pytest.approx(1 + np.cumprod(up).sum())
