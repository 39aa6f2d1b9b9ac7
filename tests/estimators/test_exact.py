import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchfv.engine.columns import COST, accrual_rates
from torchfv.engine.factory import make_engine
from torchfv.envs import Network, loss_network, mm1k
from torchfv.errors import InputError
from torchfv.estimators import exact
from torchfv.exact.network import solve
from torchfv.exact.product_form import SharedLink
from torchfv.policies.accept_all import AcceptAll
from torchfv.policies.threshold import Threshold
from torchfv.runtime import Runtime


def run(system, policy=None):
    engine = SimpleNamespace(system=system, policy=policy or AcceptAll(system))
    return exact.Exact().estimate(engine, Runtime(threads=1), 0.05)


def buffer_costs(network, buffer):
    rates = accrual_rates(network.model, buffer.states.numpy().T)
    return rates[COST] * buffer.weights.numpy()


def link(capacity, **extra):
    events = {}
    for name, rate, speed in (("a", 3, "pace"), ("b", "calls", 0.2)):
        events[f"{name}_out"] = {"rate": speed, "per": name, "change": {name: -1}}
        events[f"{name}_in"] = {"rate": rate, "change": {name: 1}, "block_cost": f"1 / {rate}", **extra}
    limits = {"link": {"usage": {"a": 2, "b": 5}, "capacity": capacity}}
    return Network(
        {"a": 0, "b": 0}, events, limits, holding_costs={"b": 1e-9}, parameters={"pace": 1, "calls": 0.5}
    )


def test_a_queue():
    estimate = run(mm1k(capacity=200))
    assert estimate.converged and not estimate.warnings
    assert estimate.blocking["arrival"].value == pytest.approx(3.138551e-32, rel=1e-6, abs=0)
    assert estimate.cost_per_arrival == estimate.blocking["arrival"]
    assert estimate.cost_rate.rel_error == 0
    buffer = estimate.buffer
    assert len(buffer) == 201
    assert buffer.levels.unique().tolist() == list(range(32))
    assert float(buffer.visits.sum()) == pytest.approx(1.4)


def test_underflow_is_reported():
    assert "below 1e-300" in run(mm1k(0.1, 1, 400)).warnings[0]


def test_the_sensitivity_of_a_rare_block():
    load = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    (slope,) = run(mm1k(load, 1, 60)).sensitivities["blocking.arrival"].values()
    (load**60 / (load ** torch.arange(61)).sum()).backward()
    assert slope.value == pytest.approx(load.grad.item(), rel=1e-10, abs=0)


@pytest.mark.parametrize("capacity", [5, 23, 90])
def test_the_recursion_agrees_with_elimination(capacity):
    network = link(capacity).differentiated()
    shared, solution = SharedLink.recognise(network.model), solve(network)
    np.testing.assert_allclose(shared.totals, solution.totals, rtol=1e-11)
    np.testing.assert_allclose(shared.slopes, solution.slopes, rtol=1e-6, atol=1e-7)


def test_other_shapes_are_no_shared_link():
    assert SharedLink.recognise(mm1k().model) is None
    for extra in ({"on_block": {"a": -1}}, {"when": "b < 2"}, {"rate": "1 + a"}, {"block_cost": "a * b"}):
        assert SharedLink.recognise(link(20, **extra).model) is None


def test_the_solver_stops_when_its_time_is_up():
    network = loss_network(90, [20] * 3, [1] * 3, [1] * 3)
    engine = make_engine(network, Threshold(network, 80), Runtime())
    estimate = exact.Exact().estimate(engine, Runtime(max_seconds=1e-3), 0.05)
    assert not estimate.converged and math.isnan(estimate.cost_rate.value)
    assert "max_seconds" in estimate.warnings[0]


def test_a_link_of_two_billion_states():
    network = loss_network(50, [2.5] * 8, [1] * 8, [1, 3, 10, 30, 100, 300, 1000, 3000])
    estimate = run(network)
    assert estimate.cost_rate.value == pytest.approx(8.477e-5, rel=1e-3)
    buffer = estimate.buffer
    assert len(buffer.states.unique(dim=0)) == len(buffer) <= exact.BUFFER_ROWS + 1
    assert buffer_costs(network, buffer).sum() == pytest.approx(estimate.cost_rate.value, rel=1e-3)
    error = math.sqrt(2.5 * float(buffer.weights.square().sum()))
    assert (buffer.weights @ buffer.states).tolist() == pytest.approx([2.5] * 8, abs=4 * error)
    assert exact.cheap_estimate(network).cost_rate == estimate.cost_rate
    assert exact.cheap_estimate(network, Threshold(network, 30)) is None


def test_a_large_buffer_is_thinned_without_losing_the_tail(monkeypatch):
    monkeypatch.setattr(exact, "BUFFER_ROWS", 600)
    network = loss_network(60, [8, 6], [1, 1], [1, 1])
    estimate = run(network)
    assert len(estimate.buffer) <= 601
    assert buffer_costs(network, estimate.buffer).sum() == pytest.approx(
        estimate.cost_rate.value, rel=0.05, abs=0
    )


def test_a_black_box_is_refused():
    with pytest.raises(InputError, match="estimator: exact needs a network"):
        run(object(), torch.nn.Identity())
    assert exact.cheap_estimate(object()) is None
