"""What each way of fitting a value function is given, and what it returns."""

from dataclasses import dataclass

from torch import Tensor

from torchfv import losses
from torchfv.critics.outcomes import Outcomes, Value

ROUNDING = 1e-10
"""Values that differ by less than this share are equal."""


@dataclass(frozen=True)
class Problem:
    """The Bellman equation of one policy, on a sample of states.

    Attributes:
        outcomes: the steps from those states.
        weights: `[row]`, the say that each has.
        discount: for each step.
        average: whether the values are relative to a cost rate, which is to be found with them.
    """

    outcomes: Outcomes
    weights: Tensor
    discount: float
    average: bool


@dataclass(frozen=True)
class Fit:
    """A `value` function, with the `cost_rate` and the `discount` of the equation that it solves."""

    value: Value
    cost_rate: float
    discount: float

    def action_values(self, outcomes: Outcomes) -> Tensor:
        """`[row, branch]`."""
        return outcomes.action_values(self.value, self.cost_rate, self.discount)

    def loss(self, outcomes: Outcomes, weights: Tensor) -> Tensor:
        """The loss of TD(0), averaged over the branches."""
        following = self.value(outcomes.next_states.flatten(0, 1)).view_as(outcomes.costs).to(outcomes.costs)
        here, discounts = self.value(outcomes.states)[:, None], self.discount * (~outcomes.ends).double()
        errors = losses.td_errors(
            here, following, outcomes.costs, outcomes.durations, self.cost_rate, discounts
        )
        return losses.value_loss(outcomes.mean(errors), weights)
