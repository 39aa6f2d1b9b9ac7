import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv import InputError
from torchfv.envs import loss_network, mm1k_control
from torchfv.policies import Threshold
from torchfv.policies.call import acceptance

TWO = loss_network(6, [1, 5], [2, 10], [1, 10])
GRID = np.indices((7, 7), dtype=float).reshape(2, -1)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.floats(0, 8), min_size=2, max_size=2))
def test_the_ramp_and_its_affine_rule_follow_the_formula(theta):
    policy = Threshold(TWO, theta)
    rule = policy.affine_rule()
    expected = np.clip(np.array(theta)[:, None] + 1 - GRID, 0, 1)
    assert acceptance(policy, GRID) == pytest.approx(expected)
    assert np.clip(rule.weight @ GRID + rule.bias[:, None], 0, 1) == pytest.approx(expected)


@pytest.mark.parametrize(("theta", "moving"), [(2.5, 3), (3.0, 3), (0.0, 0)])
def test_exactly_one_size_has_a_gradient(theta, moving):
    policy = Threshold(mm1k_control(), theta)
    sizes = torch.arange(6.0)
    (policy(sizes[:, None])[:, 0] * 2**sizes).sum().backward()
    assert policy.theta.grad.item() == 2**moving


def test_blocking_sizes_round_theta():
    assert Threshold(TWO, [4.01, 2.9]).thresholds == [5, 4]


@pytest.mark.parametrize("theta", [-1, float("nan"), "3", [1], [1, 2, 3], [1, -2], None, True])
def test_a_bad_theta_is_refused(theta):
    with pytest.raises(InputError, match=r"^policy\.theta: "):
        Threshold(TWO, theta)
