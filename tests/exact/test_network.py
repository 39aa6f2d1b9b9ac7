import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv.engine.columns import ARRIVALS, COST, Columns
from torchfv.envs import Network, loss_network, mm1k, mm1k_control
from torchfv.errors import InputError
from torchfv.exact import TooLarge
from torchfv.exact.network import optimum, solve
from torchfv.policies.threshold import Threshold


def queue_blocking(load, capacity):
    return load**capacity / math.fsum(load**k for k in range(capacity + 1))


def serve(counter, rate, **change):
    return {"rate": rate, "per": counter, "servers": 1, "change": {counter: -1, **change}}


def open_queue(load, **sections):
    return Network({"n": 0}, {"in": {"rate": load, "change": {"n": 1}}, "out": serve("n", 1)}, **sections)


@pytest.mark.parametrize(("load", "capacity"), [(0.7, 1), (0.7, 200), (0.7, 650), (1.0, 300), (1.5, 1000)])
def test_a_queue_keeps_its_relative_accuracy(load, capacity):
    cost = solve(mm1k(load, 1, capacity)).cost_rate
    assert cost == pytest.approx(load * queue_blocking(load, capacity), rel=1e-11, abs=0)


def test_probabilities_that_span_more_than_the_floats_do():
    assert solve(mm1k(2, 1, 5000)).cost_rate == pytest.approx(1)
    assert solve(mm1k(0.5, 1, 5000)).probabilities[0] == pytest.approx(0.5)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.floats(-2, 1), st.floats(-3, 3)), min_size=1, max_size=3), st.integers(1, 16))
def test_every_state_of_a_loss_network_has_its_product_form(classes, servers):
    loads, speeds = 10 ** np.array(classes).T
    solution = solve(loss_network(servers, loads * speeds, speeds, np.ones(len(loads))))
    factorials = np.vectorize(math.lgamma)(solution.states + 1).sum(0)
    expected = np.exp(np.log(loads) @ solution.states - factorials)
    assert len(expected) == math.comb(servers + len(loads), servers)
    np.testing.assert_allclose(solution.probabilities, expected / expected.sum(), rtol=1e-10)


def test_a_chain_that_is_not_reversible_balances_in_every_state():
    network = Network(
        {"a": 0, "b": 0},
        {
            "in": {"rate": 0.1, "change": {"a": 3}, "block_cost": 1},
            "on": {**serve("a", 1, b=1), "on_block": {"a": -1}},
            "out": serve("b", 50),
        },
        {name: {"usage": {name: 1}, "capacity": 25} for name in "ab"},
    )
    solution = solve(network)
    p = np.zeros((26, 26))
    p[tuple(solution.states.astype(int))] = solution.probabilities
    a, b = np.indices(p.shape)
    inflow = np.zeros_like(p)
    inflow[3:] += 0.1 * p[:-3]
    inflow[:-1, 1:] += p[1:, :-1]
    inflow[:-1, -1] += p[1:, -1]
    inflow[:, :-1] += 50 * p[:, 1:]
    assert 0 < p.min() < 1e-40
    np.testing.assert_allclose(p * (0.1 * (a <= 22) + (a > 0) + 50 * (b > 0)), inflow, rtol=1e-11)


def test_a_start_that_is_never_seen_again_has_no_weight():
    network = mm1k(0.5, 1, 30)
    late = Network(
        {"n": 30},
        {"in": {"rate": 0.5, "change": {"n": 1}, "controlled": True, "block_cost": 1}, "out": serve("n", 1)},
        {"room": {"usage": {"n": 1}, "capacity": 30}},
    )
    solution = solve(late, Threshold(network, 4))
    assert solution.probabilities[0] == 0
    assert solution.cost_rate == pytest.approx(0.5 * queue_blocking(0.5, 5))


@pytest.mark.parametrize(
    ("theta", "slope"), [(28.1, 9.41167), (20.5, 2.46359e-2), (16.5, 2.30617e-4), (15.5, -8.91538e-4)]
)
def test_advantages_give_the_policy_gradient(theta, slope):
    network = mm1k_control()
    solution = solve(network, Threshold(network, theta))
    ramp = np.array([[math.ceil(theta)]], dtype=float)
    mass = solution.probabilities[solution.space.found.index(ramp)]
    assert -(mass * solution.advantages(ramp)).item() == pytest.approx(slope, rel=1e-5)


def test_value_differences_are_accurate_where_they_are_tiny():
    solution = solve(mm1k(0.7, 1, 200))
    steps = np.diff(solution.values(np.arange(201.0)[None]))
    expected = solution.cost_rate / 0.7 * np.cumsum(0.7 ** -np.arange(200.0))
    np.testing.assert_allclose(steps, expected, rtol=1e-10)


def test_cover_extends_the_truncation():
    network, far = mm1k_control(), np.array([[100.0]])
    with pytest.raises(TooLarge, match="jobs: 100"):
        solve(network, Threshold(network, 5)).values(far)
    assert solve(network, Threshold(network, 5), cover=far).values(far) > 0


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_the_optimum_of_twenty_servers_reserves_three(scale):
    best = optimum(loss_network(20, [3, 2], [1, 1], [scale, 1000 * scale]))
    assert best.cost_rate == pytest.approx(8.254131e-5 * scale, rel=1e-6, abs=0)
    np.testing.assert_array_equal(best.outputs, best.states.sum(0) < [[17], [20]])


def test_the_optimum_of_six_servers_beats_the_best_thresholds():
    network = loss_network(6, [1, 5], [2, 5 / 0.3], [2e3, 2e4])
    totals = solve(network, Threshold(network, [3, 5])).totals
    assert totals[1] / totals[ARRIVALS] == pytest.approx(2.52611, rel=1e-5)
    assert optimum(network).cost_rate / 6 == pytest.approx(2.42757, rel=1e-5)


@pytest.mark.parametrize("x_ref", [18, 25, 60])
def test_the_optimum_of_the_unbounded_queue(x_ref):
    best = optimum(mm1k_control(x_ref=x_ref))
    assert best.states[0, best.probabilities > 0].max() == x_ref - 1


def test_truncation_reaches_a_distant_target():
    network = open_queue(0.5, targets={"long": {"usage": {"n": 1}, "at_least": 150}}, holding_costs={"n": 2})
    solution = solve(network)
    assert solution.totals[Columns.of(network.model).in_target] == pytest.approx(0.5**150, rel=1e-8, abs=0)
    assert solution.cost_rate == pytest.approx(2)


def test_an_unstable_queue_is_refused():
    with pytest.raises(TooLarge, match=r"n: unbounded.*stable"):
        solve(open_queue(1.2, holding_costs={"n": 1}), cheap=True)


def test_a_large_network_is_refused_unless_the_policy_keeps_it_small():
    network = loss_network(200, [1] * 4, [1] * 4, [1] * 4)
    with pytest.raises(TooLarge, match="more than 10,000 states"):
        solve(network, cheap=True)
    solution = solve(network, Threshold(network, 1), cheap=True)
    assert solution.cost_rate == pytest.approx(4 * 0.5 / 2.5)
    with pytest.raises(TooLarge, match="values of actions"):
        solution.advantages(solution.states)


def test_a_policy_that_splits_the_chain_is_refused():
    class OnlyAtTheStart(torch.nn.Module):
        def forward(self, states):
            return (states == 2).double().expand(-1, 2)

    moves = {
        name: {"rate": 1, "change": {"n": step}, "controlled": True} for name, step in (("u", 1), ("d", -1))
    }
    network = Network({"n": 2}, moves, {"room": {"usage": {"n": 1}, "capacity": 4}})
    with pytest.raises(InputError, match=r"policy: .* 2 separate sets"):
        solve(network, OnlyAtTheStart())


def test_rejection_can_divert_a_job():
    divert = {"rate": 1, "change": {"a": 1}, "on_block": {"b": 1}, "controlled": True}
    network = Network(
        {"a": 0, "b": 0},
        {"in": divert, "a_out": serve("a", 2), "b_out": serve("b", 2)},
        {name: {"usage": {name: 1}, "capacity": 40} for name in "ab"},
        holding_costs={"a": 1, "b": 1},
    )
    best = optimum(network)
    a, b = best.states
    near = (a != b) & (a + b < 20)
    np.testing.assert_array_equal(best.outputs[0, near], (a < b)[near])


def birth_and_death(birth):
    """The mean of a queue that is served at rate 1, by detailed balance."""
    logs = np.r_[0, np.cumsum(np.log([birth(n) for n in range(2000)]))]
    masses = np.exp(logs - logs.max())
    return masses @ np.arange(len(masses)) / masses.sum()


@pytest.mark.parametrize(
    ("rate", "birth"),
    [
        ("2 if 30 <= n < 200 else 0.1", lambda n: 2 if 30 <= n < 200 else 0.1),
        ("0.2 + 4 * exp(-((n - 150) / 70) ** 2)", lambda n: 0.2 + 4 * math.exp(-(((n - 150) / 70) ** 2))),
    ],
)
def test_a_second_regime_behind_a_dead_tail_is_found(rate, birth):
    network = open_queue(rate, holding_costs={"n": 1})
    assert birth_and_death(birth) > 100
    assert solve(network).cost_rate == pytest.approx(birth_and_death(birth))
    assert solve(network, cheap=True).cost_rate == pytest.approx(birth_and_death(birth))


def test_a_queue_that_is_unstable_only_when_long_is_refused():
    with pytest.raises(TooLarge, match=r"n: unbounded.*stable"):
        solve(open_queue("2 if n >= 30 else 0.1", holding_costs={"n": 1}), cheap=True)


def two_queues(**sections):
    events = {f"{name}_in": {"rate": 0.3, "change": {name: 1}} for name in "ab"}
    return Network({"a": 0, "b": 0}, events | {f"{name}_out": serve(name, 1) for name in "ab"}, **sections)


def test_truncation_reaches_a_distant_measure_and_a_distant_price():
    network = two_queues(measures={"excess": "max(a - 70, 0)"})
    assert solve(network).totals[-1] == pytest.approx(0.3**71 / 0.7, rel=1e-6, abs=0)
    network = two_queues(holding_costs={"a": "1 + 1e50 * (a == 80)"})
    assert solve(network).cost_rate == pytest.approx(0.3 / 0.7 + 80e50 * 0.7 * 0.3**80)


def test_a_parameter_that_makes_a_rate_zero_has_no_derivative():
    network = Network(
        {"down": 0},
        {
            "fail": {"rate": "wear", "when": "down == 0", "change": {"down": 1}},
            "wreck": {"rate": "shock", "when": "down == 0", "change": {"down": 2}},
            "mend": serve("down", 1),
            "inspect": {"rate": "checks", "when": "down >= 1", "cost": 1},
        },
        holding_costs={"down": 1},
        parameters={"wear": 1, "shock": 0, "checks": 0},
    )
    wear, shock, checks = solve(network.differentiated()).slopes[:, COST]
    assert (wear, checks) == pytest.approx((0.25, 0.5)) and math.isnan(shock)
