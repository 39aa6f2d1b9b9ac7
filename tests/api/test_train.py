import math

import pytest
import torch

import torchfv
from torchfv import InputError
from torchfv.api.train import run_train
from torchfv.critics.coupling import Coupling
from torchfv.envs import loss_network, mm1k_control
from torchfv.estimators.exact import Exact
from torchfv.estimators.ladder import Ladder
from torchfv.exact.network import solve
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
    ],
)
def test_bad_input_is_refused(policy, options, message):
    with pytest.raises(InputError, match=message):
        torchfv.train(SMALL, policy, **options)
