"""A module with dropout or batch norm is a policy, or a score, only in evaluation mode."""

import copy

import pytest
import torch
from torch import nn

import torchfv
from torchfv.envs import loss_network, mm1k

LINK = loss_network(4, [2, 1], [1, 1], [1, 30])
FULL = torchfv.Network(
    {"n": 0},
    {
        "arrival": {"rate": 1, "change": {"n": 1}, "controlled": True},
        "end": {"rate": "n", "change": {"n": -1}},
    },
    targets={"full": {"when": "n >= 3"}},
)


def noisy(inputs, *last):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(inputs, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, inputs), *last)


def gradient(policy):
    torchfv.estimate(LINK, policy, rel_error=0.3).cost.backward()
    return policy[0].weight.grad.tolist()


CALLS = {
    "estimate": (2, lambda policy: torchfv.estimate(LINK, policy, estimator="exact").cost_rate.value),
    "backward": (2, gradient),
    "collect": (2, lambda policy: torchfv.collect(LINK, policy, estimator="exact").weights.tolist()),
    "reach": (1, lambda policy: torchfv.reach(FULL, policy, estimator="exact").time_to["full"].value),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_policy_is_evaluated_and_left_as_it_was(name):
    inputs, call = CALLS[name]
    policy = noisy(inputs, nn.Sigmoid())
    policy[0].eval()
    modes, twin = [part.training for part in policy.modules()], copy.deepcopy(policy).eval()
    assert call(policy) == call(twin)
    assert [part.training for part in policy.modules()] == modes
    assert policy[1].num_batches_tracked == 0


def test_training_keeps_the_running_statistics():
    policy = noisy(2, nn.Sigmoid())
    torchfv.train(LINK, policy, estimator="exact", critic="exact", learner_options={"updates": 1})
    assert policy[1].num_batches_tracked == 0


def test_a_score_is_evaluated_and_left_as_it_was():
    score = nn.Sequential(nn.BatchNorm1d(1), nn.Dropout(), nn.Flatten(0)).double()
    values = [
        torchfv.estimate(
            mm1k(capacity=12), estimator_options={"score": one, "fit_score": False}, rel_error=0.3
        ).cost_rate.value
        for one in (score, copy.deepcopy(score).eval())
    ]
    assert values[0] == values[1] > 0 and score.training and score[0].num_batches_tracked == 0
