"""Critics: they tell a learner what each choice is worth."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, runtime_checkable

if TYPE_CHECKING:
    from torch import Tensor

    from torchfv.engine.interface import Engine
    from torchfv.results import Estimate
    from torchfv.runtime import Runtime, State

CRITICS = {
    "coupling": "torchfv.critics.coupling:Coupling",
    "control_variates": "torchfv.critics.control_variates:NetworkControlVariates",
    "fitted": "torchfv.critics.fitted:Fitted",
    "exact": "torchfv.critics.exact:ExactCritic",
}
"""The critics that serve training."""
UNNAMED_CRITICS = {"listing": "torchfv.critics.control_variates:ListingOrCoupling"}
"""Those that only a default picks."""


REJECT = -1
"""Stands for the alternative to accepting a controlled event."""


@dataclass(frozen=True)
class Decisions:
    """Pairs of choices that a learner wants compared. All tensors are on the CPU.

    Attributes:
        states: `[decision, coordinate]`, float64; one state may come up many times.
        choices: `[decision]`, a column of the policy: an action, a controlled event that is offered and
            fits, or an open option. Continuous actions are `[decision, candidate, action]`.
        against: `[decision]`, the column or the candidate that it is compared with, or -1 for rejecting.
        samples: `[decision]`, how many samples each deserves, at least one. A critic may ignore this.
    """

    states: Tensor
    choices: Tensor
    against: Tensor
    samples: Tensor

    def __len__(self) -> int:
        return len(self.choices)


@dataclass(frozen=True)
class Differences:
    """A critic's answer, in float64 on the CPU.

    Attributes:
        values: `[decision]`, Q(state, choice) - Q(state, against) in units of cost, so that a negative value
            favours the choice. For continuous actions it is `[decision, candidate]`.
        errors: `[decision]`, their standard errors, if they are known and not zero.
        unmet: the share of the samples that were cut short, which biases the values.
        state_values: `[decision]`, the value of each state, if the critic has a value function.
        loss: the loss of that function, for the logs.
    """

    values: Tensor
    errors: Tensor | None = None
    unmet: float = 0.0
    state_values: Tensor | None = None
    loss: float | None = None


@runtime_checkable
class Critic(Protocol):
    """Compares choices under a policy: the Q of the policy gradient theorem (Sutton et al. 2000).

    One that sets `fits_values = True` gets the defaults that suit a value function.
    """

    def differences(
        self, engine: Engine, runtime: Runtime, estimate: Estimate, decisions: Decisions, memory: State
    ) -> Differences:
        """Say how much more each choice costs than its alternative, if the policy is followed afterwards.

        Args:
            engine: holds the `system` and the `policy`, and can simulate them.
            runtime: the source of randomness, and the budgets.
            estimate: a rough estimate for this policy, with its `cost_rate` and its `buffer` of states.
            decisions: what to compare.
            memory: a dict that starts empty, and carries numbers, arrays and tensors to the next call. It is
                saved with each checkpoint.
        """
