"""Both backends against the plain array semantics of the model."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv import InputError, Network
from torchfv.engine.columns import COST, accrual_rates
from torchfv.engine.factory import make_engine
from torchfv.engine.score import on_device
from torchfv.envs import Labyrinth, loss_network, mm1k, mm1k_control
from torchfv.exact.network import solve
from torchfv.policies import AcceptAll, Threshold
from torchfv.policies.call import acceptance
from torchfv.policies.rule import AffineRule
from torchfv.runtime import Runtime

both = pytest.mark.parametrize("backend", ["numba", "torch"])


class Logistic(torch.nn.Module):
    """Runs as a rule or, without one, from a table."""

    def __init__(self, controlled, rule):
        super().__init__()
        self.weight, self.bias = -np.linspace(0.2, 1, 2 * controlled).reshape(-1, 2), np.full(controlled, 1.5)
        self.rule = rule

    def forward(self, states):
        return torch.sigmoid(states @ torch.tensor(self.weight.T) + torch.tensor(self.bias))

    def affine_rule(self):
        return AffineRule(self.weight, self.bias, "logistic") if self.rule else None


def busy_network(rng):
    """Every feature of the format at once, with random numbers."""
    rates, size = rng.uniform(0.2, 3, 6).tolist(), int(rng.integers(5, 9))
    return Network(
        counters={"a": 0, "b": 0},
        limits={
            "own": {"usage": {"a": 1}, "capacity": size - 1},
            "shared": {"usage": {"a": 1, "b": 2}, "capacity": size + 2},
        },
        events={
            "one": {"rate": rates[0], "change": {"a": 1}, "block_cost": 2, "controlled": True},
            "batch": {"rate": rates[1], "change": {"a": 3}, "block_cost": 5, "on_block": {"b": 1}},
            "pass": {
                "rate": rates[2],
                "per": "a",
                "servers": 2,
                "change": {"a": -1, "b": 1},
                "on_block": {"a": -1},
                "block_cost": 3,
                "controlled": True,
            },
            "pair": {"rate": rates[3], "change": {"a": -2}},
            "leave": {"rate": rates[4], "per": "b", "change": {"b": -1}},
        },
        targets={"skewed": {"usage": {"a": 1, "b": -1}, "at_least": 3, "cost": rates[5]}},
        holding_costs={"b": 0.5},
    )


def engine_for(network, policy=None, backend="auto", **settings):
    return make_engine(network, policy or AcceptAll(network), Runtime(backend=backend, threads=1, **settings))


@both
@settings(max_examples=12, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), kind=st.sampled_from(["all", "ramp", "rule", "table"]))
def test_a_step_accrues_what_the_model_says(backend, seed, kind):
    network = busy_network(np.random.default_rng(seed))
    policy = {"all": AcceptAll(network), "ramp": Threshold(network, [2.3, 0.6])}.get(kind) or Logistic(
        2, kind == "rule"
    )
    states = solve(network).states
    accepted = acceptance(policy, states)
    step = engine_for(network, policy, backend).step(torch.from_numpy(states.T), seed)
    rates = network.model.rates(states, accepted)
    assert (
        pytest.approx(accrual_rates(network.model, states, accepted) / rates.sum(0), rel=1e-8)
        == step.totals.numpy().T
    )
    made = ((step.states.numpy() - states.T)[None] == network.model.changes[:, None]).all(2)
    assert (made & (rates > 0)).any(0).all()


@both
def test_moves_are_drawn_in_proportion_to_their_rates(backend):
    network, size = loss_network(9, [3, 2], [1, 0.25], [1, 1]), 200_000
    states = torch.tensor([2.0, 4.0]).repeat(size, 1)
    jumps = (engine_for(network, backend=backend).step(states, 1).states - states).numpy().T
    for counter, sign, rate in ((0, 1, 3), (1, 1, 2), (0, -1, 2), (1, -1, 1)):
        chance = rate / 8
        assert (jumps[counter] == sign).mean() == pytest.approx(chance, abs=4 * (chance / size) ** 0.5)


@both
def test_a_network_refuses_actions(backend):
    with pytest.raises(InputError, match="actions: only a simulator"):
        engine_for(mm1k(), backend=backend).step(torch.zeros(1, 1), 0, torch.zeros(1).long())


def test_a_simulator_takes_the_given_actions_on_common_random_numbers():
    engine, states = (
        engine_for(Labyrinth(wind=0.5), backend="torch"),
        torch.tensor([[3.0, 1.0]]).repeat(200, 1),
    )
    one, same, other = (engine.step(states, 7, torch.full((200,), action)).states for action in (0, 0, 1))
    assert (one == same).all() and len(one.unique(dim=0)) > 1 and (one != other).any()


@both
def test_branches_list_every_jump(backend):
    branches = engine_for(mm1k(capacity=3), backend=backend).branch(np.array([[0.0, 2.0, 3.0]]))
    listed = sorted(zip(branches.sources, branches.states[0], branches.chances, strict=True))
    assert np.array(listed) == pytest.approx(
        np.array([[0, 1, 1], [1, 1, 1 / 1.7], [1, 3, 0.7 / 1.7], [2, 2, 1]])
    )
    assert branches.totals[COST] == pytest.approx([0, 0, 0.7])


@both
def test_coupled_copies_give_the_difference_of_values(backend):
    network = mm1k_control()
    policy, size = Threshold(network, 16.5), 20_000
    gap = engine_for(network, policy, backend).couple(
        np.full((1, size), 17.0), np.full((1, size), 16.0), 3, 10**5
    )
    values = solve(network, policy).values(np.array([[17.0, 16.0]]))
    assert gap.met.all()
    assert gap.cost.mean() == pytest.approx(values[0] - values[1], abs=4 * gap.cost.std() / size**0.5)


@both
def test_pairs_that_have_not_met_are_reported(backend):
    gap = engine_for(mm1k(), backend=backend).couple(np.array([[30.0]]), np.array([[5.0]]), 0, 3)
    assert not gap.met.any()


def test_auto_falls_back_on_torch_and_numba_says_why():
    network = loss_network(50, [1] * 8, [1] * 8, [1] * 8)
    policy = torch.nn.Sequential(torch.nn.Linear(8, 8), torch.nn.Sigmoid())
    assert engine_for(network).compiled
    assert not engine_for(network, policy).compiled
    with pytest.raises(InputError, match="backend: numba cannot run a general policy"):
        engine_for(network, policy, "numba")


@pytest.mark.parametrize("device", ["cuda:99", "abacus", "meta"])
def test_an_absent_device_is_refused(device):
    with pytest.raises(InputError, match=f"^device: '{device}' is not available[^\n]*$"):
        engine_for(mm1k(), device=device)


def test_a_score_gets_its_states_on_the_device_of_the_run():
    assert on_device(lambda states: states.sum(1), "meta")(torch.ones(3, 2)).device.type == "meta"


def test_a_policy_is_moved_to_the_device_of_the_run(monkeypatch):
    monkeypatch.setattr("torchfv.engine.factory._device", torch.device)
    policy = torch.nn.Sequential(torch.nn.Linear(8, 8), torch.nn.Sigmoid())
    engine_for(loss_network(50, [1] * 8, [1] * 8, [1] * 8), policy, device="meta")
    assert policy[0].weight.is_meta


@both
def test_coupled_pairs_stop_when_the_time_is_up(backend):
    engine = engine_for(mm1k(1, 1, 10**6), backend=backend, max_seconds=1e-9)
    assert not engine.couple(np.array([[5e5]]), np.array([[4e5]]), 0, 10**12).met.any()
