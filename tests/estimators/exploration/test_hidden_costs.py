"""Systems whose cost comes from a cause that the load on their limit does not show."""

import math
from itertools import pairwise

import pytest
import torch

import torchfv
from torchfv import Network
from torchfv.estimators import exploration

BUFFER = {"buffer": {"usage": {"q": 1}, "capacity": 30}}
ARRIVE = {"rate": 0.3, "change": {"q": 1}, "block_cost": 1}


def move(source, target, rate):
    return {"rate": rate, "per": source, "change": {source: -1, target: 1}}


def absent_staff(stages=0, **more):
    """Jobs are served while anyone is in. Afterwards they pass through unbounded stages."""
    line = [f"p{k}" for k in range(stages)]
    events = {
        "arrive": ARRIVE,
        "serve": {"rate": 3, "per": "in_", "servers": 1, "change": {"q": -1} | dict.fromkeys(line[:1], 1)},
        "leave": move("in_", "out", 0.01),
        "back": move("out", "in_", 0.03),
    }
    events |= {a: move(a, b, 0.3) for a, b in pairwise(line)}
    events |= {last: {"rate": 0.3, "per": last, "change": {last: -1}} for last in line[-1:]}
    return Network({"q": 0, "in_": 8, "out": 0} | dict.fromkeys(line, 0), events, BUFFER, **more)


def missing_parts():
    events = {
        "arrive": ARRIVE,
        "serve": {"rate": 4, "change": {"q": -1, "parts": -1}},
        "deliver": {"rate": 0.8, "change": {"parts": 1}},
    }
    return Network({"q": 0, "parts": 12}, events, BUFFER | {"bin": {"usage": {"parts": 1}, "capacity": 12}})


def wear(stages=7):
    modes = [f"m{k}" for k in range(stages + 1)]
    events = {"arrive": ARRIVE, "serve": {"rate": 2, "change": {"q": -1}}}
    events |= {f"wear{k}": move(modes[k], modes[k + 1], 0.1) for k in range(stages)}
    events |= {f"heal{k}": move(modes[k], modes[0], 1 if k < stages else 0.1) for k in range(1, stages + 1)}
    events["surge"] = ARRIVE | {"rate": 5, "per": modes[-1]}
    return Network({"q": 0} | dict.fromkeys(modes, 0) | {"m0": 1}, events, BUFFER)


HIDDEN = {
    "absent staff": (absent_staff, "in_"),
    "missing parts": (missing_parts, "parts"),
    "wear": (wear, "m7"),
}


def exact(network):
    return torchfv.estimate(network, estimator="exact").cost_rate.value


def assert_converged_on(found, value):
    assert found.converged
    assert abs(found.cost_rate.value - value) <= found.cost_rate.high - found.cost_rate.low


@pytest.mark.parametrize("estimator", ["ladder", "guided"])
@pytest.mark.parametrize("name", HIDDEN)
def test_the_cause_is_found_and_named(name, estimator):
    build, cause = HIDDEN[name]
    found = torchfv.estimate(build(), estimator=estimator, rel_error=0.15)
    assert_converged_on(found, exact(build()))
    assert {"q", cause} <= set(found.drivers)


@pytest.fixture
def quick_and_slow(monkeypatch):
    """A small queue loses 1e-22 jobs, and a long one 1e-10. The scout is kept from listing their states."""
    monkeypatch.setattr(exploration, "push_frontier", lambda *arguments: None)
    events, limits = {}, {}
    for name, load, room in (("quick", 0.01, 10), ("slow", 0.8, 95)):
        events[f"{name}_in"] = {"rate": load, "change": {name: 1}, "block_cost": 1}
        events[f"{name}_out"] = {"rate": 1, "change": {name: -1}}
        limits[name] = {"usage": {name: 1}, "capacity": room}
    return Network(dict.fromkeys(limits, 0), events, limits)


def test_a_costlier_cause_that_is_slow_to_build_up_is_found(quick_and_slow):
    assert_converged_on(torchfv.estimate(quick_and_slow, rel_error=0.15), 0.2 * 0.8**96)


def test_a_search_that_has_to_end_too_soon_says_so(quick_and_slow, monkeypatch):
    monkeypatch.setattr("torchfv.estimators.guided.survey._MOST_ROUNDS", 1)
    options = {"score": {"quick": 1}, "fit_score": False}
    found = torchfv.estimate(quick_and_slow, estimator_options=options, rel_error=0.15, max_events=1e8)
    assert not found.converged and "has not reached `" in " ".join(found.warnings)


def test_plain_chains_are_checked_by_a_survey_where_states_cannot_be_listed(quick_and_slow):
    found = torchfv.estimate(quick_and_slow, estimator="mc", max_events=2e8)
    assert not found.converged and "unknown and may be large" in found.warnings[0] and "slow" in found.drivers


def test_unbounded_stages_change_nothing():
    found = torchfv.estimate(absent_staff(stages=4), rel_error=0.15)
    assert_converged_on(found, exact(absent_staff()))
    assert set(found.drivers) == {"q", "in_", "out"}


def test_a_hidden_cause_is_found_where_every_counter_costs():
    """Each stage holds 0.3 / 0.3 jobs on average, at a price that makes the two kinds of cost alike."""
    lost = exact(absent_staff())
    network = absent_staff(stages=4, holding_costs={"p3": lost})
    assert_converged_on(torchfv.estimate(network, rel_error=0.15), 2 * lost)


def test_a_target_needs_no_score():
    events = {f"{n}_in": {"rate": 0.4, "change": {n: 1}} for n in "abc"}
    events |= {
        f"{n}_out": {"rate": rate, "change": {n: -1}} for n, rate in zip("abc", (1, 0.5, 8), strict=True)
    }
    network = Network(
        dict.fromkeys("abc", 0), events, targets={"odd": {"when": "a > 30 and b == 0 or c > 9"}}
    )
    found = torchfv.estimate(network, rel_error=0.15)
    odd = found.targets["odd"]
    assert found.converged and abs(odd.value - (0.4**31 * 0.2 + 0.05**10)) <= odd.high - odd.low


def test_a_users_score_that_misses_the_cause_is_caught():
    options = {"score": {"q": 1}, "fit_score": False}
    found = torchfv.estimate(wear(10), rel_error=0.15, estimator_options=options)
    assert not found.converged and math.isnan(found.cost_rate.high)
    assert "exploration puts it above" in found.warnings[0] and "fit_score" in found.warnings[0]
    assert_converged_on(
        torchfv.estimate(wear(10), rel_error=0.15, estimator_options={"score": {"q": 1}}), exact(wear(10))
    )


class MissingParts:
    """`missing_parts` with less room, as a black box. `score` would lead the wrong way."""

    num_actions = 1
    moves = torch.tensor([[1.0, 0], [-1, -1], [0, 1]], dtype=torch.float64)

    def initial_state(self):
        return torch.tensor([0.0, 6.0], dtype=torch.float64)

    def step(self, states, actions, generator):
        jobs, parts = states.T
        ends = (
            torch.stack([0.3 * (jobs < 12), 4.0 * (jobs * parts > 0), 0.8 * (parts < 6)], 1)
            .double()
            .cumsum(1)
        )
        picks = torch.rand(len(states), 1, generator=generator, dtype=states.dtype) * ends[:, -1:]
        return (
            states + self.moves[(ends[:, :-1] <= picks).sum(1)],
            0.3 * (jobs == 12) / ends[:, -1],
            1 / ends[:, -1],
        )


def test_a_simulator_needs_no_score():
    events = {"arrive": ARRIVE, "serve": {"rate": 4, "change": {"q": -1, "parts": -1}}}
    events["deliver"] = {"rate": 0.8, "change": {"parts": 1}}
    limits = {name: {"usage": {name: 1}, "capacity": room} for name, room in (("q", 12), ("parts", 6))}
    found = torchfv.estimate(MissingParts(), rel_error=0.15)
    assert_converged_on(found, exact(Network({"q": 0, "parts": 6}, events, limits)))


def test_a_step_of_learning_sees_the_hidden_cost():
    network = Network(
        {"q": 0, "up": 1, "down": 0},
        {
            "arrive": ARRIVE | {"controlled": True},
            "serve": {"rate": 3, "per": "up", "change": {"q": -1}},
            "fail": move("up", "down", 1e-12),
            "mend": move("down", "up", 0.05),
        },
        BUFFER,
    )
    policy = torchfv.policies.Threshold(network, 25.0)
    before = torchfv.estimate(network, policy, estimator="exact").cost_rate.value
    first = torchfv.train(network, policy, rel_error=0.3, max_events=1e7).history[0].cost_rate
    # Four standard errors, of 0.77% over seeds. The step's own interval rests on only four replicas.
    assert first.value == pytest.approx(before, rel=0.031, abs=0)


def test_a_system_that_idles_for_ages_raises_no_false_alarm():
    events = {
        "wake": move("asleep", "awake", 1e-11),
        "doze": move("awake", "asleep", 0.02),
        "arrive": ARRIVE | {"per": "awake"},
        "serve": {"rate": 1, "change": {"q": -1}},
    }
    network = Network({"q": 0, "asleep": 1, "awake": 0}, events, BUFFER)
    assert_converged_on(torchfv.estimate(network, rel_error=0.15), exact(network))


def test_a_counter_may_move_in_huge_steps():
    unit = 10**9
    events = {"arrive": ARRIVE | {"change": {"q": unit}}, "serve": {"rate": 1, "change": {"q": -unit}}}
    network = Network({"q": 0}, events, {"buffer": {"usage": {"q": 1}, "capacity": 20 * unit}})
    assert_converged_on(torchfv.estimate(network, rel_error=0.15), 0.3 * 0.7 * 0.3**20)


class Drifting:
    """Two independent normal coordinates with long memories, and a constant. The second pays below -5."""

    num_actions = 1

    def initial_state(self):
        return torch.tensor([0.0, 0.0, 7.3], dtype=torch.float64)

    def step(self, states, actions, generator):
        after = states.clone()
        after[:, :2] = 0.8 * states[:, :2] + 0.6 * torch.randn(
            len(states), 2, generator=generator, dtype=states.dtype
        )
        return after, -(states[:, 1] < -5).double(), torch.ones(len(states))


def test_a_continuous_simulator_with_a_rare_reward():
    found = torchfv.estimate(Drifting(), rel_error=0.25)
    assert_converged_on(found, -math.erfc(5 / math.sqrt(2)) / 2)
    assert found.drivers == ["coordinate 1"]


@pytest.mark.parametrize("estimator", ["ladder", "mc", "fv"])
@pytest.mark.parametrize("relapse", [0, 1e-40])
def test_a_regime_that_outlasts_any_run_is_not_taken_for_the_steady_state(estimator, relapse):
    """The first overflow brings a faster server, for good or nearly so."""
    events = {
        "arrive": ARRIVE,
        "serve": {"rate": "1 + upgraded", "change": {"q": -1}},
        "upgrade": {"rate": 1, "when": "q == 30 and upgraded == 0", "change": {"upgraded": 1}},
        "relapse": {"rate": relapse, "change": {"upgraded": -1}},
    }
    found = torchfv.estimate(Network({"q": 0, "upgraded": 0}, events, BUFFER), estimator=estimator)
    assert not found.converged and math.isnan(found.cost_rate.low)
    assert "upgraded: 1} and then never, or almost never, come back" in found.warnings[0]


def test_a_second_regime_behind_a_high_barrier_is_noticed():
    """Retries make a long queue grow. Its mean is 199, though it takes 1e30 events to get there."""
    events = {
        "up": {"rate": "2 if 30 <= n < 200 else 0.1", "change": {"n": 1}},
        "down": {"rate": 1, "change": {"n": -1}},
    }
    found = torchfv.estimate(Network({"n": 0}, events, holding_costs={"n": 1}))
    assert not found.converged and math.isnan(found.cost_rate.low) and "come back" in found.warnings[0]


def test_limits_that_add_nothing_to_the_cost_are_not_sought():
    """Only the first of 14 queues has a price. The last loses a job in 1e5, which chains seldom see."""
    names, events = [f"q{k}" for k in range(14)], {"arrive": ARRIVE | {"change": {"q0": 1}}}
    for name, following in pairwise(names):
        events[name] = {"rate": 1, "change": {name: -1, following: 1}, "on_block": {name: -1}}
    events["leave"] = {"rate": 1, "change": {names[-1]: -1}}
    limits = {name: {"usage": {name: 1}, "capacity": 9} for name in names}
    found = torchfv.estimate(Network(dict.fromkeys(names, 0), events, limits), rel_error=0.1)
    blocking = 0.7 * 0.3**9 / (1 - 0.3**10)
    assert found.converged and found.drivers == ["q0"] and found.events < 1e8
    assert abs(found.cost_rate.value - 0.3 * blocking) < found.cost_rate.high - found.cost_rate.low
    assert found.blocking["q12"].high > found.blocking["q12"].value + 1e-6
