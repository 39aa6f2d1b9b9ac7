import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchfv
from torchfv import InputError, Network
from torchfv.api.estimate import run_estimate
from torchfv.engine.factory import make_engine
from torchfv.envs import loss_network, mm1k, mm1k_control
from torchfv.estimators.fv import FlemingViot
from torchfv.estimators.fv.run import Runner
from torchfv.estimators.fv.sizes import Queue
from torchfv.exact.network import solve
from torchfv.policies import AcceptAll, Threshold
from torchfv.runtime import Observer, Runtime


def estimate(system, policy=None, rel_error=0.15, options=None, **settings):
    return torchfv.estimate(
        system, policy, estimator="fv", estimator_options=options, rel_error=rel_error, threads=1, **settings
    )


def sample(system, options, seed=0, policy=None):
    runtime = Runtime(seed=seed, threads=1)
    return options.sample(make_engine(system, policy or AcceptAll(system), runtime), runtime, {})


def assert_covers(result, truth):
    assert result.converged and not result.warnings
    assert abs(result.cost_rate.value - truth) < result.cost_rate.high - result.cost_rate.low


def two_queues(small, price=1):
    events, limits = {}, {}
    for name, rate, capacity, cost in (("big", 0.7, 22, 1), ("small", 0.2, small, price)):
        events[f"{name}_in"] = {"rate": rate, "change": {name: 1}, "block_cost": cost}
        events[f"{name}_out"] = {"rate": 1, "change": {name: -1}}
        limits[name] = {"usage": {name: 1}, "capacity": capacity}
    return Network({"big": 0, "small": 0}, events, limits)


class SlottedQueue:
    """M/M/1/9 at load 1/2, in slots of equal length, so that killing times tie."""

    num_actions = 1

    def initial_state(self):
        return torch.zeros(1, dtype=torch.float64)

    def step(self, states, actions, generator):
        up = torch.rand(len(states), generator=generator) < 1 / 3
        lost = up & (states[:, 0] == 9)
        return (states + 2 * up[:, None] - 1).clamp(0, 9), lost.double(), torch.full((len(states),), 2 / 3)


@pytest.mark.parametrize("survival", ["weights", "killings", "cycles"])
def test_each_survival_estimate_finds_the_blocking_probability(survival):
    queue = mm1k(capacity=25)
    result = estimate(queue, rel_error=0.1, options={"survival": survival})
    assert_covers(result, solve(queue).cost_rate)
    assert result.cost_rate.rel_error <= 0.1
    tail = result.buffer.weights[result.buffer.states[:, 0] == 25]
    assert float(tail) == pytest.approx(result.blocking["arrival"].value)


def test_the_torch_backend_agrees():
    queue = mm1k(0.4, 1, 9)
    assert_covers(estimate(queue, backend="torch"), solve(queue).cost_rate)


def test_a_black_box_agrees():
    assert_covers(estimate(SlottedQueue(), options={"particles": 512}), solve(mm1k(0.5, 1, 9)).cost_rate)


def test_costs_in_two_directions_are_each_counted_once():
    network = two_queues(5)
    assert_covers(estimate(network), solve(network).cost_rate)


def test_cost_inside_the_absorption_set_counts():
    network = loss_network(6, [1, 5], [2, 5 / 0.3], [2e3, 2e4])
    policy = Threshold(network, [1, 5])
    result = estimate(network, policy, 0.02, {"absorption": [3, 2]})
    assert_covers(result, solve(network, policy).cost_rate)


def test_small_sizes_grow_instead_of_being_averaged():
    queue = mm1k(capacity=20)
    options = {"absorption": 12, "particles": 4, "arrivals": 100, "survival": "killings"}
    assert_covers(estimate(queue, options=options), solve(queue).cost_rate)


def test_an_unseen_event_is_no_estimate():
    result = estimate(mm1k(capacity=200), max_events=1e7)
    assert not result.converged and math.isnan(result.cost_rate.value)
    assert "saw no event" in result.warnings[0] and result.events < 1.1e7


def test_a_dear_event_out_of_reach_prevents_convergence():
    result = estimate(two_queues(30, price=1e20), max_events=1.5e7)
    assert not result.converged and any("exploration puts" in warning for warning in result.warnings)


def test_a_failure_that_is_never_drawn_prevents_convergence():
    events = {
        "arrive": {"rate": 0.5, "change": {"jobs": 1}, "block_cost": 1},
        "leave": {"rate": 1, "per": "up", "change": {"jobs": -1}},
        "fail": {"rate": 1e-10, "change": {"up": -1, "down": 1}},
        "mend": {"rate": 1e-7, "change": {"up": 1, "down": -1}},
    }
    network = Network(
        {"jobs": 0, "up": 1, "down": 0}, events, {"room": {"usage": {"jobs": 1}, "capacity": 10}}
    )
    assert not estimate(network, max_events=1e7).converged


def test_a_system_without_cost_needs_no_events_to_be_seen():
    result = estimate(mm1k_control(0.3))
    assert result.converged and result.cost_rate.value == 0


def test_too_few_cycles_give_no_estimate():
    result = sample(mm1k(capacity=40), FlemingViot(absorption=35, arrivals=30, min_cycles=20))
    assert not len(result.buffer) and math.isnan(result.cost_rate.value)
    assert "estimator.min_cycles is 20" in result.warnings[0]


def test_single_published_runs_are_consistent():
    queue, options = mm1k(capacity=14), FlemingViot(4, particles=2000, arrivals=40_000, survival="killings")
    values = np.array([sample(queue, options, seed).cost_rate.value for seed in range(40)])
    assert abs(values.mean() - solve(queue).cost_rate) < 4 * values.std() / math.sqrt(40)


def test_the_sizes_printed_in_the_paper_are_reproduced():
    assert [Queue(0.7, 20, 12).particles(error) for error in (0.2, 0.1, 0.05)] == [264, 1055, 4220]
    assert [Queue(0.7, 40, 12).particles(error) for error in (0.8, 0.6, 0.4)] == [763, 1356, 3051]


def test_a_fraction_follows_the_threshold():
    queue, runtime = mm1k_control(), Runtime(threads=1)
    engine = make_engine(queue, Threshold(queue, 28.1), runtime)
    runner = Runner(FlemingViot(absorption_fraction=0.3, cycle_error=0.2), engine, runtime)
    assert runner.given.sizes.tolist() == [9] and runner.start(runtime.rng).tolist() == [8]
    assert runner.arrivals == pytest.approx(25 / (0.3 * 0.7**8), abs=1)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.floats(0.2, 1.5), st.integers(1, 12), st.sampled_from(["weights", "killings", "cycles"]))
def test_a_sample_is_a_distribution_on_possible_states(load, capacity, survival):
    buffer = sample(mm1k(load, 1, capacity), FlemingViot(particles=64, survival=survival)).buffer
    states = buffer.states[:, 0].tolist()
    assert len(set(states)) == len(states) and set(states) <= set(range(capacity + 1))
    assert float(buffer.weights.sum()) == pytest.approx(1) and (buffer.weights > 0).all()
    assert buffer.levels.min() == 0 and (buffer.levels[buffer.visits.argsort()].diff() <= 0).all()


def test_a_resumed_run_ends_with_the_same_result():
    class Keeper(Observer):
        def checkpoint(self, snapshot):
            snapshots.append(snapshot)

    snapshots, queue = [], mm1k(capacity=25)
    whole = run_estimate(queue, None, FlemingViot(), 0.08, Runtime(threads=1, observer=Keeper()))
    resumed = run_estimate(queue, None, FlemingViot(), 0.08, Runtime(threads=1, snapshot=snapshots[-1]))
    assert len(snapshots) > 1 and (resumed.cost_rate, resumed.events) == (whole.cost_rate, whole.events)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survival": "hope"}, "estimator.survival: must be one of"),
        ({"particles": 1}, "estimator.particles: must be at least 2"),
        ({"absorption": "low"}, "estimator.absorption: must be a number"),
        ({"absorption": [1, 2, 3]}, "estimator.absorption: needs one number or 2"),
        ({"absorption_fraction": 1.5}, "estimator.absorption_fraction: must be below 1"),
        ({"absorption": 2, "absorption_fraction": 0.5}, "cannot be given together"),
        ({"arrivals": 100}, "estimator.arrivals: needs estimator.absorption"),
        ({"absorption": 2, "particle_error": 0.5}, "estimator.particle_error: holds only for an M/M/1/K"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        estimate(two_queues(5), options=options)


def test_one_seed_gives_one_result_on_any_number_of_threads():
    one, two = (torchfv.estimate(mm1k(capacity=15), estimator="fv", rel_error=0.1, threads=t) for t in (1, 2))
    assert (one.cost_rate, one.events) == (two.cost_rate, two.events)
