import pickle
import re

import numpy as np
import pytest
import torch

import torchfv
from torchfv import InputError, Network
from torchfv.app.running.digests import digest_of
from torchfv.model.search import explore

ARRIVE = {"rate": 1, "change": {"n": 1}}
LEAVE = {"rate": 2, "per": "n", "change": {"n": -1}}
ROOM = {"room": {"usage": {"n": 1}, "capacity": 4}}
SIZED = """
parameters: {lines: 3, calls: 2, load: calls / 4}
counters: {n: 0}
limits: {trunk: {usage: {n: 1}, capacity: lines}}
events:
  call: {rate: load, change: {n: 1}, block_cost: 1}
  end: {rate: min(n, max(lines, 1)) * 2, change: {n: -min(1, n)}}
targets: {full: {when: n == lines, cost: 10}}
"""


def queue(arrive=None, **sections):
    return Network(
        {"n": 0}, {"arrive": ARRIVE | (arrive or {}), "leave": LEAVE}, **{"limits": ROOM} | sections
    )


def exact(network):
    return torchfv.estimate(network, estimator="exact")


@pytest.fixture
def sized(tmp_path):
    (tmp_path / "net.yaml").write_text(SIZED)
    return tmp_path / "net.yaml"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"arrive": {"rate": "1 - 2"}}, "events.arrive.rate: must be at least 0"),
        ({"arrive": {"rate": "1 / 0"}}, "events.arrive.rate: must be finite"),
        ({"arrive": {"when": "m > 0"}}, "events.arrive.when: unknown name 'm'"),
        ({"arrive": {"arrival": 1}}, "events.arrive.arrival: must be true or false"),
        ({"arrive": {"change": None}}, "events.arrive.change: is missing"),
        ({"limits": {"x": {"usage": {"n": 1}, "capacity": "n"}}}, "limits.x.capacity: must be the same in"),
        ({"parameters": {"n": 1}}, "parameters.n: is also the name of a counter"),
        ({"parameters": {"a": "b", "b": 1}}, "parameters.a: unknown name 'b'"),
        ({"targets": {"t": {"when": "n", "at_least": 1}}}, "targets.t: give either `when`"),
        ({"decisions": {"d": {"x": ["arive"], "y": []}}}, "decisions.d.x: unknown event 'arive'"),
        ({"decisions": {"d": {"x": ["arrive"]}}}, "decisions.d: must have at least two options"),
        ({"measures": {"m": 3}}, "measures.m: must be an expression"),
    ],
)
def test_a_bad_description_names_the_key_and_the_cause(arguments, message):
    with pytest.raises(InputError, match="^" + re.escape(message)):
        queue(**arguments)


@pytest.mark.parametrize(
    ("arrive", "message"),
    [
        ({"rate": "2.5 - n"}, "events.arrive: its rate is -0.5 at {n: 3}, and must be at least 0"),
        ({"rate": "1 / (2 - n)"}, "events.arrive: its rate is inf at {n: 2}, and must be finite"),
        (
            {"change": {"n": "1 + n / 2"}},
            "events.arrive: its change of n is 1.5 at {n: 1}, and must be a whole",
        ),
        ({"cost": "sqrt(1 - n)"}, "events.arrive: its cost is nan at {n: 2}, and must be finite"),
    ],
)
def test_a_bad_value_names_the_event_and_the_state(arrive, message):
    with pytest.raises(InputError, match="^" + re.escape(message)):
        explore(queue(arrive).model, 100)


@pytest.mark.parametrize(
    "arrive", [{"rate": "1 / (2 - n)", "when": "n < 2"}, {"rate": "1 / (2 - n) if n < 2 else 0"}]
)
def test_what_stands_behind_a_false_condition_is_no_error(arrive):
    assert exact(queue(arrive)).means["n"].value == pytest.approx((4 + 2) / (16 + 4 + 1))


def test_parameters_are_overridden_and_those_after_them_follow(sized):
    network = Network.from_file(sized, parameters={"calls": 8, "lines": "4 / 2"})
    assert network.parameters == {"lines": 2, "calls": 8, "load": 2}
    assert exact(network).blocking["call"].value == pytest.approx(0.2)
    assert digest_of(network.model) != digest_of(Network.from_file(sized).model)
    assert digest_of(pickle.loads(pickle.dumps(network)).model) == digest_of(network.model)
    with pytest.raises(InputError, match=r"parameters\.line: unknown parameter; did you mean lines\?"):
        Network.from_file(sized, parameters={"line": 2})


def test_other_targets_leave_the_cost_as_it_is(sized):
    own, other = (
        exact(Network.from_file(sized)),
        exact(Network.from_file(sized, targets={"room": "not full"})),
    )
    assert list(other.targets) == ["room"]
    assert other.targets["room"].value == pytest.approx(1 - own.targets["full"].value)
    assert other.cost_rate.value == pytest.approx(own.cost_rate.value)


def test_a_capacity_has_no_gradient(sized):
    assert Network.from_file(sized).differentiated().model.parameters == {"calls": 2, "load": 0.5}
    with pytest.raises(InputError, match=r"parameters\.lines: has no gradient.*limits\.trunk\.capacity"):
        Network.from_file(sized, parameters={"lines": torch.tensor(3.0, requires_grad=True)})
    with pytest.raises(InputError, match=r"parameters\.c: has no gradient.*events\.arrive"):
        queue({"rate": "1 + min(n, c)"}, parameters={"c": 2}).differentiated(["c"])


def test_which_events_count_as_arrivals():
    def per_arrival(**free):
        events = {"paid": ARRIVE | {"block_cost": 1}, "free": ARRIVE | free, "leave": LEAVE}
        return exact(Network({"n": 0}, events, {"line": {"usage": {"n": 1}, "capacity": 1}})).cost_per_arrival

    assert per_arrival().value == pytest.approx(0.5)
    assert per_arrival(arrival=True).value == pytest.approx(0.25)


def test_a_fractional_capacity_is_noted():
    assert not queue().model.notes
    (note,) = queue(limits={"room": {"usage": {"n": 1}, "capacity": 4.5}}).model.notes
    assert "4.5 acts as 4" in note


def test_closed_options_are_left_out_unless_all_are():
    events = {f"join_{q}": {"rate": 2, "change": {q: 1}, "block_cost": 5} for q in "ab"}
    events |= {f"leave_{q}": {"rate": 1, "change": {q: -1}} for q in "ab"}
    limits = {q: {"usage": {q: 1}, "capacity": 1} for q in "ab"}
    decisions = {
        "route": {"a": ["join_a"], "b": ["join_b"]},
        "serve": {"a": ["leave_a"], "b": ["leave_b"], "idle": []},
    }
    model = Network({"a": 0, "b": 0}, events, limits, decisions=decisions).model
    states, outputs = np.array([[0.0, 0, 1, 1], [0, 1, 0, 1]]), np.array([[0.1], [0.3], [1], [0], [0]])
    expected = [[0.25, 1, 0, 0.25], [0.75, 0, 1, 0.75], [0, 0, 1, 1], [0, 0.5, 0, 0], [1, 0.5, 0, 0]]
    np.testing.assert_allclose(model.choices.shares(states, outputs), expected)
    np.testing.assert_allclose(model.costs(states, outputs), [0, 0, 0, 10])
    assert model.choices.default.tolist() == [1, 1, 1, 1, 0]


def test_conditions_bound_counters():
    events = {
        "up": {"rate": 1, "when": "a + b < 7", "change": {"a": 2}},
        "copy": {"rate": 1, "change": {"b": "min(a, 3) - b"}},
        "double": {"rate": 1, "change": {"c": "c + 1"}},
        "reset": {"rate": 9, "change": {"a": "-a", "c": "-c"}},
    }
    assert Network(dict.fromkeys("abc", 0), events).model.upper_bounds.tolist() == [8, 3, np.inf]


@pytest.mark.parametrize("rate", ["0.3 - 0.1 * n", "2 * (0.9 - 0.3 * n)"])
def test_a_rate_that_cancels_but_for_rounding_is_zero(rate):
    assert explore(queue({"rate": rate}, limits=None).model, 100).states.max() == 3


def test_the_loads_of_a_target_rise_from_the_start_to_its_bounds():
    events = {"up": {"rate": 1, "change": {"a": 1, "b": -1}}}
    targets = {"t": {"when": "a > 30 and b <= 2 or b != 9"}}
    loads = Network({"a": 0, "b": 9}, events, targets=targets).model.target_loads
    found = [(load.weights.tolist(), load.bound) for load in loads]
    assert found == [([1, 0], 31), ([0, -1], -2), ([0, 1], 10), ([0, -1], -8)]
