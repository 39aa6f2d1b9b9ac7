"""The pieces of an actor-critic, as small functions on tensors for training loops of your own.

All of them are in terms of cost: a lower value is better, and so is a negative advantage. `weights` need not
sum to one. A probability of zero, with a log of minus infinity, is allowed everywhere.
"""

import torch
from torch import Tensor


def level_weights(weights: Tensor, levels: Tensor) -> Tensor:
    """Give each level of rarity the same total weight, and all together a weight of one.

    Under their true weights the rare states, where the cost arises, would have no say in any loss.

    Args:
        weights: `[batch]`, the stationary weights.
        levels: `[batch]`, int64, the level of each row.
    """
    totals = torch.bincount(levels, weights)[levels]
    shares = torch.where(totals > 0, weights / totals, 0)
    return shares / shares.sum().clamp(min=1)


def td_errors(
    values: Tensor,
    next_values: Tensor,
    costs: Tensor,
    durations: Tensor | float = 1.0,
    cost_rate: Tensor | float = 0.0,
    discount: Tensor | float = 1.0,
) -> Tensor:
    """The temporal-difference errors (Sutton and Barto 2018, 6.1 and 10.3), which also estimate advantages.

    No gradient flows through `next_values`.

    Args:
        values: `[batch]`, the value of each state.
        next_values: `[batch]`, the value of the state that followed it.
        costs: `[batch]`, the cost of the step.
        durations: `[batch]`, the time that it took.
        cost_rate: the long-run cost per unit time, for relative values; zero for discounted or episodic ones.
        discount: a number, or `[batch]` with zero where an episode ends.
    """
    return costs - cost_rate * durations + discount * next_values.detach() - values


def value_loss(errors: Tensor, weights: Tensor) -> Tensor:
    """Half the mean square of the errors, whose gradient is the update of TD(0) (Sutton 1988).

    Args:
        errors: `[batch]`, from `td_errors`.
        weights: `[batch]`.
    """
    return _mean(errors.square(), weights) / 2


def policy_gradient_loss(log_probabilities: Tensor, advantages: Tensor, weights: Tensor) -> Tensor:
    """A loss whose gradient is that of the cost (Sutton, McAllester, Singh and Mansour 2000).

    With a row for every action, pass the probabilities themselves in place of their logarithms.

    Args:
        log_probabilities: `[batch]`, of the action taken in each row.
        advantages: `[batch]`, what that action costs beyond the policy's average; it gets no gradient.
        weights: `[batch]`.
    """
    return _mean(log_probabilities * advantages.detach(), weights)


def mirror_descent_targets(log_probabilities: Tensor, steps: Tensor, floor: float = 0.0) -> Tensor:
    """The probabilities after one step of the natural policy gradient (Kakade 2002).

    Unlike the plain gradient, this step does not fade as the policy grows sure of itself.

    Args:
        log_probabilities: `[..., action]`, of the present policy.
        steps: `[..., action]`, each action's advantage times the step size.
        floor: about the least probability of an action that is possible at all.
    """
    moved = (log_probabilities - steps).detach()
    targets = moved.softmax(-1).clamp(min=floor) * moved.isfinite()
    return targets / targets.sum(-1, keepdim=True)


def cross_entropy(log_probabilities: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """A loss that is least where the policy's probabilities equal `targets`.

    Args:
        log_probabilities: `[batch, action]`.
        targets: `[batch, action]`, probabilities.
        weights: `[batch]`.
    """
    return -_mean((targets * log_probabilities.where(targets > 0, 0)).sum(-1), weights)


def entropy(log_probabilities: Tensor, weights: Tensor) -> Tensor:
    """The policy's mean entropy, in nats.

    Args:
        log_probabilities: `[batch, action]`.
        weights: `[batch]`.
    """
    return cross_entropy(log_probabilities, log_probabilities.exp(), weights)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * (weights / weights.sum()).to(values)).sum()
