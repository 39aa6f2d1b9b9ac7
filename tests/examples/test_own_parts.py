import pytest
import torch

import torchfv
from benchmarks import criss_cross_exact
from benchmarks.labyrinth_exact import best_reward_rate, reward_rate
from examples.own_critic import QuadraticCritic
from examples.own_estimator import WeightedEnsemble
from examples.training_loop import learn
from torchfv.engine.factory import make_engine
from torchfv.envs import Labyrinth, criss_cross, mm1k
from torchfv.policies import AcceptAll, Linear, Threshold


def test_the_training_loop_finds_the_way_out():
    maze = Labyrinth(6, 8)
    policy = learn(maze, updates=25)
    assert reward_rate(maze, lambda cells: policy(torch.tensor(cells)).argmax(1)) > 0.95 * best_reward_rate(
        maze
    )


def test_the_quadratic_critic_schedules_a_lightly_loaded_network():
    options = {"learner_options": {"updates": 4}, "estimator": "mc", "estimator_options": {"events": 20_000}}
    network = criss_cross("IL")
    training = torchfv.train(
        network, Linear(network, "scaled"), critic=QuadraticCritic(20_000), threads=1, **options
    )
    assert criss_cross_exact.excess("IL", training.policy, *criss_cross_exact.optimum("IL"), 10**6) < 0.01


def test_an_estimator_of_ones_own_is_right_and_trains_a_policy():
    queue = mm1k(arrival_rate=0.4, capacity=20)
    found = torchfv.estimate(queue, estimator=WeightedEnsemble(), rel_error=0.1)
    exact = torchfv.estimate(queue, estimator="exact")
    for ours, truth in ((found.cost_rate, exact.cost_rate), (found.means["jobs"], exact.means["jobs"])):
        assert found.converged and abs(ours.value - truth.value) <= ours.high - ours.low
    options = {"estimator": WeightedEnsemble(replicas=4, steps=50), "learner_options": {"updates": 3}}
    assert torchfv.train(queue, Threshold(queue, 9.1), **options, max_events=2e7).thresholds[0] > 10


def test_totals_of_the_wrong_shape_are_named():
    runtime = torchfv.Runtime()
    with pytest.raises(torchfv.InputError, match=r"totals: must have shape \[replica, "):
        torchfv.summarise(make_engine(mm1k(), AcceptAll(mm1k()), runtime), runtime, torch.ones(3), None)
