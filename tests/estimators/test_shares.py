import numpy as np
import pytest

import torchfv
from torchfv.estimators.shares import MOST_TERMS, condition_shares
from torchfv.model.expressions import expression as ex
from torchfv.policies import Threshold


def parts(down, **targets):
    """Independent parts, each of which is down for the given share of the time."""
    events = {}
    for name, share in down.items():
        events[f"fail_{name}"] = {"rate": share, "when": f"{name} == 0", "change": {name: 1}}
        events[f"fix_{name}"] = {"rate": 1 - share, "change": {name: -1}}
    return torchfv.Network(counters=dict.fromkeys(down, 0), events=events, targets=targets)


def ports(loads, room, controlled=False, **sections):
    events, limits = {}, {}
    for k, load in enumerate(loads):
        events[f"in{k}"] = {"rate": load, "change": {f"q{k}": 1}, "block_cost": 1, "controlled": controlled}
        events[f"out{k}"] = {"rate": 1, "change": {f"q{k}": -1}}
        limits[f"room{k}"] = {"usage": {f"q{k}": 1}, "capacity": room}
    counters = {f"q{k}": 0 for k in range(len(loads))}
    return torchfv.Network(counters=counters, events=events, limits=limits, **sections)


def losses(load, room):
    return load * load**room / sum(load**jobs for jobs in range(room + 1))


def shares(amounts):
    return {name: amount / sum(amounts.values()) for name, amount in amounts.items()}


def exact_terms(network, policy=None):
    return torchfv.estimate(network, policy, estimator="exact", threads=1).terms


@pytest.mark.parametrize("pair", ["a and b", "a == 1 and b == 1", "a + b >= 2"])
def test_cut_sets_share_the_states_in_which_both_hold(pair):
    terms = exact_terms(parts({"a": 0.5, "b": 0.4, "c": 0.1}, bad={"when": f"c or {pair}"}))
    assert terms == {"bad": pytest.approx(shares({pair: 0.2 - 0.01, "c": 0.1 - 0.01}))}
    assert list(terms["bad"]) == [pair, "c"]


def test_blocks_are_named_by_their_event_and_limit():
    expected = {"in0 blocked at q0 >= 4": losses(0.5, 4), "in1 blocked at q1 >= 4": losses(0.3, 4)}
    assert exact_terms(ports([0.5, 0.3], 4)) == {"cost": pytest.approx(shares(expected))}


def test_the_cost_is_that_of_the_policy():
    network = ports([0.5, 0.3], 4, controlled=True, holding_costs={"q0": 2})
    expected = {"in0 blocked": losses(0.5, 1), "in1 blocked": losses(0.3, 2), "holding q0": 2 / 3}
    assert exact_terms(network, Threshold(network, [0, 1])) == {"cost": pytest.approx(shares(expected))}


def test_a_priced_target_is_split_by_its_amounts():
    down = {"a": 0.5, "b": 0.25}
    terms = exact_terms(
        parts(down, any={"when": True, "cost": "a + 6 * b"}, up={"when": "a == 0", "cost": 1})
    )
    expected = {"target any at a >= 1": 0.5, "target any at b >= 1": 1.5, "target up": 0.5}
    assert terms["cost"] == pytest.approx(shares(expected)) and terms["up"] == {"a == 0": 1}


def test_a_rare_target_keeps_its_shares_in_a_sample_of_an_exact_solution():
    network = ports([0.3, 0.35, 0.4], 27, targets={"long": {"when": "q0 >= 15 or q1 >= 17 or q2 >= 20"}})
    expected = shares({"q0 >= 15": 0.3**15, "q1 >= 17": 0.35**17, "q2 >= 20": 0.4**20})
    assert exact_terms(network)["long"] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("estimator", ["ladder", "mc"])
def test_sampled_shares_are_near_the_exact_ones(estimator):
    network = ports([0.5, 0.4], 4)
    found = torchfv.estimate(network, estimator=estimator, rel_error=0.02, threads=1).terms
    assert found["cost"] == pytest.approx(exact_terms(network)["cost"], abs=0.1)


def test_a_simulator_has_no_terms():
    result = torchfv.estimate(torchfv.envs.Labyrinth(), estimator="mc", max_events=1e4, threads=1)
    assert len(result.buffer) and result.terms == {}


def test_of_thousands_of_terms_the_largest_are_kept():
    model = parts({f"p{k}": 0.1 for k in range(70)}).model
    pairs = [(i, j) for i in range(70) for j in range(i)]
    condition = ex.any_of(ex.within(ex.counter(i) + ex.counter(j), 2) for i, j in pairs)
    states = np.array([np.bincount(pair, minlength=70) for pair in pairs], dtype=float).T
    weights = 1e-200 * np.arange(len(pairs))
    found = condition_shares(model, condition, states, weights)
    assert list(found) == [f"p{68 - k} + p69 >= 2" for k in range(MOST_TERMS)]
    assert list(found.values()) == pytest.approx(weights[::-1][:MOST_TERMS] / weights.sum())
    assert condition_shares(model, condition, 0 * states, weights) == {}
    assert condition_shares(model, condition, states[:, :0], weights[:0]) == {}
