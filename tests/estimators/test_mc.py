import math

import pytest
import torch

import torchfv
from torchfv.envs import loss_network, mm1k
from torchfv.exact.network import solve
from torchfv.policies import Threshold


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_common_event(backend):
    network = loss_network(6, [2, 1], [1, 0.5], [1, 7])
    policy = Threshold(network, [2.5, 4.2])
    found = torchfv.estimate(network, policy, estimator="mc", backend=backend)
    assert found.converged
    assert (
        abs(found.cost_rate.value - solve(network, policy).cost_rate)
        <= found.cost_rate.high - found.cost_rate.low
    )


def test_an_unseen_event_has_no_estimate():
    found = torchfv.estimate(mm1k(capacity=200), estimator="mc", max_events=2e6)
    assert not found.converged and "saw no event" in found.warnings[0]
    assert math.isnan(found.cost_rate.value) and math.isnan(found.blocking["arrival"].high)
    assert found.events == pytest.approx(2e6, rel=0.1)


def test_a_common_cost_does_not_hide_a_rare_one():
    events = {
        "a": {"rate": 0.5, "change": {"x": 1}, "block_cost": 1e20},
        "go": {"rate": 1, "change": {"x": -1}},
    }
    network = torchfv.Network(
        {"x": 0}, events, {"room": {"usage": {"x": 1}, "capacity": 50}}, holding_costs={"x": 1}
    )
    found = torchfv.estimate(network, estimator="mc", max_events=2e7)
    assert not found.converged and "exploration puts it above" in found.warnings[0]


class RareFine:
    """A slotted queue that pays 1 a step, and as much again on average for a state of probability 1e-10."""

    num_actions = 1

    def initial_state(self):
        return torch.zeros(1, dtype=torch.float64)

    def step(self, states, actions, generator):
        up = torch.rand(states.shape, generator=generator, dtype=states.dtype) < 1 / 11
        return (
            (states + 2 * up - 1).clamp(0, 10),
            1 + (states[:, 0] == 10) * 1e10 / 0.9,
            torch.ones(len(states)),
        )


def test_plain_chains_do_not_converge_on_the_common_half_of_a_cost():
    found = torchfv.estimate(RareFine(), estimator="mc", max_events=1e7)
    assert not found.converged and "seldom or never seen" in found.warnings[0]
    default = torchfv.estimate(RareFine(), rel_error=0.1)
    assert (
        default.converged
        and abs(default.cost_rate.value - 2) <= default.cost_rate.high - default.cost_rate.low
    )
