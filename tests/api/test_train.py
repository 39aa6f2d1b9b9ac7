import dataclasses
import math

import pytest
import torch

import torchfv
from torchfv import InputError
from torchfv.api.train import run_train
from torchfv.critics.coupling import Coupling
from torchfv.critics.fitted import Fitted
from torchfv.envs import GymnasiumTask, loss_network, mm1k_control
from torchfv.estimators.cells import Cells
from torchfv.estimators.exact import Exact
from torchfv.estimators.ladder import Ladder
from torchfv.exact.network import optimum, solve
from torchfv.learners.actor_critic import ActorCritic
from torchfv.learners.improvement import Improvement
from torchfv.learners.policy_gradient import PolicyGradient
from torchfv.policies import MLP, AcceptAll, Linear, Threshold
from torchfv.runtime import Observer, Runtime

SMALL = loss_network(4, [2, 1], [1, 1], [1, 30])


class Recorder(Observer):
    def __init__(self):
        self.snapshots, self.phases = [], set()

    def progress(self, phase, step, done, scalars):
        self.phases.add(phase)

    def checkpoint(self, snapshot):
        self.snapshots.append(snapshot)


def outcome(training):
    weights = [tensor.tolist() for tensor in training.policy.parameters()]
    return repr((weights, training.cost_rate, training.baselines, training.events, training.history))


def holds(interval, exact):
    return abs(interval.value - exact) <= interval.high - interval.low


def test_the_final_policy_is_evaluated_beside_its_baselines():
    training = torchfv.train(SMALL, threads=1)
    costs = {
        (a + 1, b + 1): solve(SMALL, Threshold(SMALL, [a, b])).cost_rate for a in range(4) for b in range(4)
    }
    assert training.converged and not training.warnings
    assert tuple(training.thresholds) == min(costs, key=costs.get)
    assert holds(training.cost_rate, min(costs.values()))
    assert holds(training.baselines["start"], solve(SMALL, Threshold(SMALL, 0.1)).cost_rate)
    assert holds(training.baselines["accept_all"], solve(SMALL).cost_rate)
    assert 0 < sum(update.events for update in training.history) < training.events


@pytest.mark.parametrize(
    ("make", "learner", "estimator"),
    [
        (lambda: Threshold(SMALL, 0.1), PolicyGradient(updates=3), Ladder()),
        (lambda: Linear(SMALL), PolicyGradient(updates=3), Exact()),
        (lambda: Linear(SMALL), ActorCritic(updates=3, batch=64), Exact()),
        (lambda: MLP(SMALL, hidden=[4]), Improvement(updates=3, effort=0.02), Exact()),
    ],
)
def test_a_resumed_run_ends_as_an_unbroken_one(make, learner, estimator):
    def run(**settings):
        return run_train(SMALL, make(), estimator, Coupling(), learner, 0.2, Runtime(threads=1, **settings))

    recorder = Recorder()
    whole = outcome(run(observer=recorder))
    assert "train" in recorder.phases
    for index in (2, 5, -1):
        assert outcome(run(snapshot=recorder.snapshots[index])) == whole


def test_a_budget_leaves_an_evaluated_policy_and_a_larger_one_goes_on():
    def run(**settings):
        system = mm1k_control()
        methods = Exact(), Coupling(), PolicyGradient()
        return run_train(system, Threshold(system, 22.1), *methods, 0.05, Runtime(threads=1, **settings))

    recorder = Recorder()
    short, whole = run(max_events=1e6, observer=recorder), run()
    assert not short.converged and "budget stopped learning" in short.warnings[0]
    assert short.events < 1e6 and math.isfinite(short.cost_rate.value)
    assert whole.converged and whole.thresholds[0] < short.thresholds[0] < 23
    assert run(snapshot=recorder.snapshots[-1]).history == whole.history


def test_a_trained_policy_can_be_trained_on():
    options = {"estimator": "exact", "critic": "exact", "learner_options": {"updates": 3}}
    first = torchfv.train(SMALL, Linear(SMALL), **options)
    second = torchfv.train(SMALL, first.policy, **options)
    assert second.baselines["start"].value == first.cost_rate.value >= second.cost_rate.value


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (AcceptAll(SMALL), {}, "no parameters"),
        ("linear", {}, "must be a torch.nn.Module"),
        (Threshold(mm1k_control(), 3), {}, "made for"),
        (torch.nn.Linear(2, 3), {}, "^policy: must return"),
        (None, {"learner": "ppo"}, "^learner: "),
        (None, {"critic_options": {"pair": 3}}, "^critic.pair: "),
        (None, {"rel_error": 0}, "^rel_error: "),
        (None, {"critic": object()}, "^critic: must be a name, or an object with differences"),
        (None, {"critic": Coupling}, "^critic: must be a name or an instance"),
        (None, {"critic": Coupling(), "critic_options": {"pairs": 3}}, "^critic_options: "),
        (None, {"optimiser": "adam"}, "^optimiser: must be"),
        (None, {"optimiser": lambda _: torch.optim.SGD([torch.zeros(1)])}, "^optimiser: holds none"),
        (None, {"callback": 3}, "^callback: "),
    ],
)
def test_bad_input_is_refused(policy, options, message):
    with pytest.raises(InputError, match=message):
        torchfv.train(SMALL, policy, **options)


QUICK = {"estimator": "exact", "critic": "exact", "threads": 1}


class Forgetful:
    """A learner of one's own, which ends by rejecting everything."""

    def __init__(self, first_learn):
        self.first_learn = first_learn

    def learn(self, system, policy, estimator, critic, runtime):
        learning = torchfv.Learning(policy)
        if self.first_learn:
            learning = Improvement(updates=4).learn(system, policy, estimator, critic, runtime)
        policy.bias.data.fill_(-1e4)
        return learning


def test_a_collapse_returns_the_best_policy_seen():
    policy = Linear(SMALL)
    training = torchfv.train(SMALL, policy, learner=Forgetful(True), **QUICK)
    assert training.cost_rate.value == pytest.approx(optimum(SMALL).cost_rate)
    assert training.policy.module is policy and "the best one on the way" in training.warnings[0]


def test_learning_that_only_harms_returns_the_start():
    training = torchfv.train(SMALL, Linear(SMALL), learner=Forgetful(False), **QUICK)
    assert training.cost_rate == training.baselines["start"] and not training.converged


class Toss:
    """Episodes of one step, in which the first action pays 1 and the second costs 1."""

    num_actions, episodic, rewards = 2, True, True

    def initial_state(self):
        return torch.zeros(1)

    def step(self, states, actions, generator):
        return states, 2.0 * actions - 1, torch.ones(len(states))


class Contrary:
    def learn(self, system, policy, estimator, critic, runtime):
        policy.bias.data[-1] = 100
        return torchfv.Learning(policy)


def test_a_start_whose_return_is_zero_is_still_a_rival():
    """No relative error can be reached for it."""
    training = torchfv.train(Toss(), learner=Contrary(), max_events=1e6, threads=1)
    assert holds(training.baselines["start"], 0) and holds(training.reward, 0)
    assert "the one that it started from" in training.warnings[0]


@pytest.mark.parametrize("learner", ["policy_gradient", "improvement", "actor_critic"])
def test_a_users_optimiser_makes_the_steps_and_a_callback_ends_them(learner):
    policy, seen = Linear(SMALL), []
    optimiser = torch.optim.Adam([policy.bias], lr=0.01)

    def callback(update, figures):
        seen.append((update, figures["cost"]))
        return update == 2

    training = torchfv.train(
        SMALL, policy, learner=learner, optimiser=optimiser, callback=callback, greedy=False, **QUICK
    )
    assert seen == [(number, update.cost_rate.value) for number, update in enumerate(training.history, 1)]
    assert len(seen) == 2 and policy.bias.any() and not policy.weight.any()
    assert training.policy is policy and training.cost_rate.value == pytest.approx(
        solve(SMALL, policy).cost_rate
    )


class Doubled:
    """An estimator of one's own, which reports twice what the exact one does."""

    sample = staticmethod(Exact().sample)

    def estimate(self, engine, runtime, rel_error):
        found = Exact().estimate(engine, runtime, rel_error)
        return dataclasses.replace(found, cost_rate=torchfv.Interval(*[2 * found.cost_rate.value] * 3))


def test_an_estimator_of_ones_own_samples_and_evaluates():
    assert isinstance(Doubled(), torchfv.Estimator)
    training = torchfv.train(SMALL, **QUICK | {"estimator": Doubled()})
    assert training.cost_rate.value == pytest.approx(2 * solve(SMALL, training.policy).cost_rate)


@pytest.mark.parametrize("value", ["neighbours", "mlp"])
def test_a_resumed_actor_critic_ends_as_an_unbroken_one(value, monkeypatch):
    monkeypatch.setattr("torchfv.critics.fitted.regression._STEPS", 4)
    lake = GymnasiumTask("FrozenLake-v1", desc=["SF", "HG"], time_limit=8)

    def run(**settings):
        methods = Cells(16), Fitted(value, capacity=64), ActorCritic(updates=3, batch=16)
        return run_train(lake, Linear(lake), *methods, 0.5, Runtime(threads=1, **settings))

    recorder = Recorder()
    whole = outcome(run(observer=recorder))
    assert outcome(run(snapshot=recorder.snapshots[2])) == whole


def test_decisions_are_learned_by_default():
    network = torchfv.Network.from_file("examples/networks/routing.yaml")
    training = torchfv.train(network, learner_options={"updates": 6}, threads=1)
    assert solve(network, training.policy).cost_rate < 1.01 * optimum(network).cost_rate
