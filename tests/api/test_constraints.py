import copy

import numpy as np
import pytest
import torch

import torchfv
from torchfv.api.bounded import bounded, suited_to
from torchfv.api.defaults import training_methods
from torchfv.api.train import run_train
from torchfv.policies import AcceptAll, Linear
from torchfv.runtime import Observer, Runtime

ROOM = 14
EXACT = {"estimator": "exact", "critic": "exact", "learner_options": {"updates": 5}}


def speeds():
    """A queue whose second server costs 3 a job."""
    return torchfv.Network(
        {"n": 0},
        {
            "arrive": {"rate": 1, "change": {"n": 1}},
            "serve": {"rate": 1.2, "change": {"n": -1}},
            "help": {"rate": 3, "change": {"n": -1}, "cost": 3},
        },
        {"room": {"usage": {"n": 1}, "capacity": ROOM}},
        {"full": {"when": f"n >= {ROOM}"}},
        measures={"stay": "mean(n) / flow(arrive)"},
        decisions={"speed": {"slow": [], "fast": ["help"]}},
    )


def by_threshold(first):
    """The cost and the figures if help comes from `first` jobs on."""
    helped = np.arange(ROOM + 1) >= first
    law = np.cumprod(np.r_[1, 1 / (1.2 + 3 * helped[1:])])
    law /= law.sum()
    return 9 * law @ helped, {
        "full": law[-1],
        "arrive": law[-1],
        "stay": law @ np.arange(ROOM + 1) / (1 - law[-1]),
    }


@pytest.mark.parametrize("constraints", [{"full": 1e-6}, {"arrive": 1e-4}, {"stay": 1.5, "full": 0.01}])
def test_the_cheapest_policy_within_the_bounds_is_found(constraints):
    training = torchfv.train(speeds(), constraints=constraints, rel_error=0.01, **EXACT)
    options = map(by_threshold, range(1, ROOM + 1))
    best = min(
        cost for cost, found in options if all(found[name] <= most for name, most in constraints.items())
    )
    assert training.converged and training.cost_rate.value == pytest.approx(best)
    assert all(one.met and one.interval.high <= one.bound for one in training.constraints.values())


def test_a_bound_out_of_reach_is_said_to_be_and_the_nearest_policy_returned():
    training = torchfv.train(speeds(), constraints={"full": 1e-12}, **EXACT)
    assert not training.converged and "No policy was found that surely keeps full" in training.warnings[0]
    found = training.constraints["full"]
    assert not found.met and found.interval.value == pytest.approx(by_threshold(1)[1]["full"])


def test_a_target_that_the_policy_rules_out_is_proved_to_be():
    events = {
        "arrive": {"rate": 1, "change": {"n": 1}, "controlled": True, "block_cost": 1},
        "serve": {"rate": 2, "change": {"n": -1}},
    }
    network = torchfv.Network(
        {"n": 0}, events, {"room": {"usage": {"n": 1}, "capacity": 9}}, {"long": {"when": "n >= 6"}}
    )
    training = torchfv.train(network, constraints={"long": 1e-6}, max_events=3e9)
    assert training.thresholds == [5] and training.constraints["long"].interval.high == 0


def test_a_search_goes_on_from_any_checkpoint_to_the_same_result():
    class Keeper(Observer):
        def checkpoint(self, snapshot):
            snapshots.append(copy.deepcopy(snapshot))

    def run(**wiring):
        network, constraints = speeds(), {"full": 1e-6}
        methods = training_methods(
            suited_to(network, constraints), False, ("exact", None), ("exact", None), (None, {"updates": 3})
        )
        training = run_train(
            network, Linear(network), *methods, 0.05, Runtime(**wiring), constraints=constraints
        )
        return training.constraints, [update.cost_rate for update in training.history]

    snapshots = []
    whole = run(observer=Keeper())
    assert [run(snapshot=snapshots[at]) for at in (2, 5, 8)] == [whole] * 3


class Coin:
    """Each step lasts 2, and leads to 1 with a chance of a tenth."""

    num_actions = 1

    def initial_state(self):
        return torch.zeros(2)

    def targets(self, states):
        return {"heads": states[:, 0] > 0}

    def step(self, states, actions, generator):
        heads = (torch.rand(len(states), generator=generator) < 0.1).double()
        return torch.stack([heads, 0 * heads], 1), torch.ones(len(states)), torch.full_like(heads, 2)


class Tosses(Coin):
    episodic, time_limit = True, 4

    def step(self, states, actions, generator):
        after, costs, _ = super().step(states, actions, generator)
        after[:, 1] = states[:, 1] + 1
        ended = after[:, 1] >= self.time_limit
        return after * ~ended[:, None], costs, ended.double()


@pytest.mark.parametrize(
    ("system", "exact", "priced"), [(Coin(), 0.1, 0.5 + 1), (Tosses(), 1 - 0.9**3, 4 + 2.8)]
)
def test_a_simulators_target_is_priced_and_judged(system, exact, priced):
    figures, (plain, *_) = (
        bounded(system, {"heads": 0.5}),
        training_methods(system, False, ("mc", None), *[(None, None)] * 2),
    )
    _, (found,) = figures.judge(AcceptAll(system), plain, 0.05, Runtime())
    cost = torchfv.estimate(figures.priced(np.array([10.0]), None), estimator="mc").cost_rate
    assert (
        abs(found.value - exact) < found.high - found.low and abs(cost.value - priced) < cost.high - cost.low
    )


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"ful": 0.1}, r"^constraints\.ful: is no target.*full"),
        ({"full": 0}, r"^constraints\.full: "),
        (3, "must map"),
    ],
)
def test_a_bad_constraint_is_named(constraints, message):
    with pytest.raises(torchfv.InputError, match=message):
        torchfv.train(speeds(), constraints=constraints)
