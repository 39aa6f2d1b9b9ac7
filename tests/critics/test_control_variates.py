from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchfv import train
from torchfv.critics import Decisions
from torchfv.critics.control_variates import NetworkControlVariates
from torchfv.critics.exact import ExactCritic
from torchfv.engine.factory import make_engine
from torchfv.envs import loss_network, mm1k_control
from torchfv.errors import InputError
from torchfv.estimators.exact import cheap_estimate
from torchfv.policies import Threshold
from torchfv.runtime import Runtime

SIX_SERVERS = loss_network(servers=6, arrival_rates=[1, 5], service_rates=[2, 5 / 0.3], costs=[2e3, 2e4])


def price(critic, network, theta, states, choices, **budget):
    policy, runtime = Threshold(network, theta), Runtime(threads=1, backend="torch", **budget)
    ones = torch.ones(len(choices)).long()
    decisions = Decisions(torch.tensor(states).double(), torch.tensor(choices), -ones, ones)
    engine = make_engine(network, policy, runtime)
    return critic.differences(engine, runtime, cheap_estimate(network, policy), decisions, {})


@pytest.mark.parametrize(
    "case",
    [
        (SIX_SERVERS, [2.5, 4.5], [[3, 0], [3, 2], [0, 5], [5, 0]], [0, 0, 1, 1]),
        (mm1k_control(), 28.1, [[0], [17], [29], [31]], [0] * 4),
        (mm1k_control(x_ref=60), 90.1, [[1], [60], [91]], [0] * 3),
    ],
)
def test_differences_match_the_exact_ones(case):
    found, truth = price(NetworkControlVariates(), *case), price(ExactCritic(), *case).values
    np.testing.assert_allclose(found.values, truth, rtol=1e-3)
    assert (abs(found.values - truth) <= 4 * found.errors + 1e-12 * abs(truth)).all()


def test_features_give_differences_within_their_errors():
    case = (SIX_SERVERS, [2.5, 4.5], [[3, 2], [0, 5]], [0, 1])
    found = price(NetworkControlVariates(features="radial", trajectories=500), *case)
    truth = price(ExactCritic(), *case).values
    assert (abs(found.values - truth) <= 4 * found.errors).all()
    assert (found.errors < 0.05 * abs(truth)).all()


def test_a_spent_budget_is_reported_as_samples_cut_short():
    assert price(NetworkControlVariates(), SIX_SERVERS, [2.5, 4.5], [[3, 0]], [0], max_events=5).unmet == 1


def test_a_network_too_large_to_list_is_refused(monkeypatch):
    monkeypatch.setattr("torchfv.critics.control_variates.MAX_STATES", 10)
    with pytest.raises(InputError, match="use critic=coupling"):
        price(NetworkControlVariates(), SIX_SERVERS, [2.5, 4.5], [[3, 0]], [0])


def test_training_finds_the_best_thresholds():
    training = train(SIX_SERVERS, Threshold(SIX_SERVERS, [0.1, 0.1]), critic="control_variates", threads=1)
    assert training.thresholds == [4, 6]


def test_a_black_box_is_refused():
    with pytest.raises(InputError, match="one-step expectations"):
        NetworkControlVariates().differences(SimpleNamespace(model=None), Runtime(), None, None, {})
