import copy

import pytest
import torch

import torchfv
from torchfv.envs import loss_network, mm1k_control
from torchfv.exact.network import solve
from torchfv.policies import MLP, Linear, Threshold


def exact_slope(system, policy, direction, step):
    """A central difference of the exact cost rate."""
    costs = []
    for sign in (1, -1):
        moved = copy.deepcopy(policy).double()
        for tensor, shift in zip(moved.parameters(), direction, strict=True):
            tensor.data += sign * step * shift.double()
        costs.append(solve(system, moved).cost_rate)
    return (costs[0] - costs[1]) / (2 * step)


@pytest.mark.parametrize(("x_ref", "theta"), [(18, 28.1), (18, 20.5), (18, 16.5), (18, 15.5), (200, 203.5)])
def test_threshold_gradients_are_the_exact_ones(x_ref, theta):
    system, rel_error = mm1k_control(x_ref=x_ref), 0.3 if theta == 16.5 else 0.1
    policy = Threshold(system, theta)
    torchfv.estimate(system, policy, estimator="exact", rel_error=rel_error, threads=1).cost.backward()
    exact = exact_slope(system, policy, [torch.ones(1)], 1e-4)
    assert policy.theta.grad.item() == pytest.approx(exact, rel=rel_error, abs=0)


@pytest.mark.parametrize("kind", [Linear, MLP])
def test_gradients_of_modules_are_the_exact_ones(kind):
    system = loss_network(4, [1, 2], [1, 2], [1, 10])
    policy = kind(system)
    torchfv.estimate(system, policy, threads=1).cost.backward()
    gradient = [tensor.grad for tensor in policy.parameters()]
    squared_norm = sum(float(slope.square().sum()) for slope in gradient)
    assert squared_norm > 1
    assert exact_slope(system, policy, gradient, 1e-7) == pytest.approx(squared_norm, rel=0.05)
