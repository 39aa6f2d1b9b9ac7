"""TD and REASA on a user's simulator."""

import math

import numpy as np
import pytest
import torch

from torchfv import InputError, evaluate
from torchfv.api.evaluate import run_evaluate
from torchfv.exact.chains import chain_values
from torchfv.model.chain import MarkovChain
from torchfv.runtime import Observer, Runtime
from torchfv.values.td import REASA
from torchfv.values.td.simulator_runs import SimulatorRuns


class Machine:
    """It wears through stages 0 to 2, where it may break (3); each step of the repair is very costly."""

    discount = 0.8

    def __init__(self, chance=1e-7):
        self.chances = torch.tensor([0, chance, 3 * chance, 0], dtype=torch.float64)
        self.rewards = torch.tensor([1, 1, 1, -10 / chance], dtype=torch.float64)

    def initial_state(self):
        return torch.zeros(1, dtype=torch.float64)

    def rare_probability(self, states):
        return self.chances[states[:, 0].long()]

    def step(self, states, rare, generator):
        stage = states[:, 0].long()
        moved = torch.rand(len(states), generator=generator) < 0.5
        states[:, 0] = torch.where(rare, 3, torch.where(moved, (stage + 1) * (stage < 2), stage))
        return states, self.rewards[stage]

    def value(self):
        moves = (np.eye(4) + np.eye(4)[[1, 2, 0, 0]]) / 2 * (1 - self.chances.numpy()[:, None])
        moves[:, 3] += self.chances.numpy()
        return chain_values(MarkovChain(moves, self.rewards[:, None].repeat(1, 4), self.discount))[0, 0]


@pytest.mark.parametrize(
    "options", [{}, {"features": "one_hot", "correct": False}, {"trace_decay": 1, "trajectory_weight": True}]
)
def test_reasa_finds_the_value(options):
    found = evaluate(Machine(), critic_options=options, rel_error=0.1, max_events=3e6)
    assert found.converged
    assert found.states == [[0]]
    assert abs(found.values[0] - Machine().value()) < 2 * (found.high[0] - found.values[0])


def test_td_finds_the_value_where_the_event_is_common():
    found = evaluate(Machine(0.02), critic="td", rel_error=0.1)
    assert found.converged
    assert abs(found.values[0] - Machine(0.02).value()) < 2 * (found.high[0] - found.values[0])


def test_td_says_that_it_saw_no_rare_event():
    found = evaluate(Machine(1e-12), critic="td", max_events=5e4)
    assert not found.converged
    assert math.isnan(found.low[0])
    assert "No rare event" in found.warnings[0]


def test_td_does_not_wait_out_the_clock_for_an_event_that_will_not_come(monkeypatch):
    monkeypatch.setattr(SimulatorRuns, "patience", 1e5)
    found = evaluate(Machine(1e-12), critic="td", max_seconds=600, max_events=2e6)
    assert found.events < 1e6
    assert "No rare event" in found.warnings[0]


def test_common_events_do_not_cover_for_rarer_ones():
    machine = Machine(1e-12)
    machine.chances[1] = 0.05
    assert "Too few rare events" in evaluate(machine, critic="td", max_events=5e4).warnings[0]


def test_an_uncorrected_value_has_an_interval_that_reaches_the_truth():
    options = {"features": lambda states: states[:, :0], "correct": False}
    machine = Machine(0.02)
    found = evaluate(machine, critic="td", critic_options=options, max_events=3e5)
    assert not found.converged
    assert found.low[0] < machine.value() < found.high[0]


def test_a_small_budget_gives_no_interval():
    found = evaluate(Machine(), max_events=1000)
    assert found.events <= 1000
    assert math.isnan(found.high[0])
    assert "budget" in found.warnings[0]


def test_a_resumed_run_ends_alike():
    observer, snapshots = Observer(), []
    observer.checkpoint = snapshots.append
    whole = run_evaluate(Machine(), REASA(), 1e-9, Runtime(observer=observer, max_events=1.5e5))
    resumed = run_evaluate(Machine(), REASA(), 1e-9, Runtime(snapshot=snapshots[0], max_events=1.5e5))
    assert (resumed.values, resumed.low, resumed.events) == (whole.values, whole.low, whole.events)


@pytest.mark.parametrize(
    ("name", "broken"),
    [
        ("discount", 1.0),
        ("episode_length", 0),
        ("initial_state", lambda: [0.0]),
        ("rare_probability", lambda states: states[:, 0] + 2),
        ("rare_probability", lambda states: states),
        ("step", lambda states, rare, generator: states),
        ("step", lambda states, rare, generator: (states, states[:, 0] / 0)),
    ],
)
def test_a_faulty_simulator_is_named(name, broken):
    machine = Machine()
    setattr(machine, name, broken)
    with pytest.raises(InputError, match=name):
        evaluate(machine)


def test_asa_refuses_a_simulator():
    with pytest.raises(InputError, match="transition matrix"):
        evaluate(Machine(), critic="asa")
