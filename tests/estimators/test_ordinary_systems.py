"""Systems on which nothing is rare or nothing is random, and runs that a budget cuts short."""

import math

import pytest
import torch

import torchfv
from torchfv import Network
from torchfv.api.estimate import run_estimate
from torchfv.engine.numba.engine import CompiledEngine
from torchfv.envs import mm1k
from torchfv.estimators.ladder import Ladder
from torchfv.runtime import Runtime


class Cycle:
    """Steps round `length` states, and pays 1 a lap. With `slip` it is random, but still periodic."""

    num_actions = 1

    def __init__(self, length, slip=0.0):
        self.length, self.slip = length, slip

    def initial_state(self):
        return torch.zeros(1, dtype=torch.float64)

    def step(self, states, actions, generator):
        noise = self.slip * (torch.rand(len(states), generator=generator, dtype=states.dtype) - 0.5)
        after = (states + 1) % self.length
        return after, (after[:, 0] == 0) * (1 + noise), torch.ones_like(noise)


@pytest.mark.parametrize("estimator", ["ladder", "mc"])
@pytest.mark.parametrize(("length", "slip"), [(1, 0), (2, 0), (13, 0), (13, 1), (97, 0)])
def test_a_periodic_chain(estimator, length, slip):
    found = torchfv.estimate(Cycle(length, slip), estimator=estimator)
    assert found.converged and found.cost_rate.low <= 1 / length <= found.cost_rate.high


def test_a_periodic_network():
    modes = [f"m{k}" for k in range(7)]
    events = {a: {"rate": k + 1, "change": {a: -1, modes[k - 1]: 1}} for k, a in enumerate(modes)}
    found = torchfv.estimate(Network(dict.fromkeys(modes, 0) | {"m0": 1}, events, holding_costs={"m0": 1}))
    assert (
        found.converged and found.cost_rate.low <= 1 / sum(1 / k for k in range(1, 8)) <= found.cost_rate.high
    )


def test_the_default_takes_no_more_than_plain_chains_where_nothing_is_rare():
    """A slow walk, hidden behind a switch that flickers fifty times as fast."""
    events = {
        "on": {"rate": 50, "change": {"off": -1, "lit": 1}},
        "off": {"rate": 50, "change": {"off": 1, "lit": -1}},
        "up": {"rate": 1, "per": "lit", "change": {"x": 1}},
        "down": {"rate": 1, "per": "off", "change": {"x": -1}},
    }
    limits, targets = {"room": {"usage": {"x": 1}, "capacity": 11}}, {"high": {"when": "x >= 10", "cost": 1}}
    network = Network({"x": 0, "off": 1, "lit": 0}, events, limits, targets)
    default, plain = (torchfv.estimate(network, estimator=name) for name in ("ladder", "mc"))
    exact = torchfv.estimate(network, estimator="exact").cost_rate.value
    assert (
        default.converged
        and abs(default.cost_rate.value - exact) <= default.cost_rate.high - default.cost_rate.low
    )
    assert default.events < 2 * plain.events


@pytest.mark.parametrize("events", [3e4, 3e5])
def test_a_run_cut_before_its_first_round_gives_no_interval(events):
    network = torchfv.envs.loss_network(2000, [1900], [1], [1])
    found = torchfv.estimate(network, max_events=events)
    assert not found.converged and "max_events" in found.warnings[0] and "ladder" not in found.warnings[0]
    assert math.isnan(found.cost_rate.low) and math.isnan(found.means["class_1"].low)


class Ticking(Runtime):
    """A clock that reads the events, so that a test can end the time in any phase, and run it at any pace."""

    def __init__(self, pace, **settings):
        self.pace = pace
        super().__init__(**settings)

    @property
    def seconds(self):
        return self.events / self.pace


def timed(pace, seconds):
    return run_estimate(
        mm1k(capacity=60), None, Ladder(), 0.02, Ticking(pace, max_seconds=seconds, threads=1)
    )


@pytest.mark.parametrize("seconds", [0.01, 0.3, 1, 4])
def test_time_can_run_out_in_any_phase(seconds):
    found = timed(1e6, seconds)
    assert not found.converged and "max_seconds" in found.warnings[-1]
    assert found.seconds <= 1.1 * seconds + 1


def test_the_pace_of_the_clock_changes_nothing_in_a_run_that_ends_in_time():
    quick = timed(1e12, 900)
    slow = timed(quick.events / 899, 900)
    assert quick.converged and (quick.cost_rate, quick.events) == (slow.cost_rate, slow.events)


def test_a_stiff_system_gets_more_time_to_settle_unless_the_user_sets_a_limit(monkeypatch):
    """Slow calls last some 2,000 events. Those that never settle still get the scout's value."""
    monkeypatch.setattr(CompiledEngine, "patience", 2**12)
    link = torchfv.envs.loss_network(8, [1, 0.001], [1, 0.001], [1, 1])
    exact = torchfv.estimate(link, estimator="exact").cost_rate.value
    found = torchfv.estimate(link, rel_error=0.2)
    assert found.converged and abs(found.cost_rate.value - exact) < found.cost_rate.high - found.cost_rate.low
    rough = torchfv.estimate(link, estimator="ladder", estimator_options={"max_burn_in": 64})
    assert "Burn-in did not finish" in rough.warnings[0] and math.isnan(rough.cost_rate.low)
    assert rough.cost_rate.value == pytest.approx(exact, rel=0.03)
