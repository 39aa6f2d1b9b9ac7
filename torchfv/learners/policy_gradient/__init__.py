"""The policy-gradient learner (FVRL; Mastropietro et al. 2023, Algorithm 2).

    grad cost rate = sum over states x and choices a of flow(x, a) dQ(x, a) grad pi(a | x)

The estimator gives the flows and the critic dQ. `surrogate` differentiates the sum, and `descent` steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchfv.errors import check_choice, check_integer, check_number

if TYPE_CHECKING:
    from torch import nn

    from torchfv.critics import Critic
    from torchfv.estimators import Estimator
    from torchfv.learners import Learning
    from torchfv.learners.policy_gradient.descent import Descent
    from torchfv.runtime import Runtime


@dataclass(frozen=True)
class PolicyGradient:
    """Descends the cost along the policy gradient.

    Args:
        step: `adaptive` takes bounded steps whatever the scale of the cost: Rprop for thresholds, and Adam
            on the log of the cost for other policies. `constant` and `inverse` are the papers' plain descent
            on the cost per offered event, with the step `learning_rate` or `learning_rate` / update.
        learning_rate: by default 1, and 0.05 for Adam. For Rprop it is the largest step.
        clip: the most that any parameter may change in one update.
        theta_floor: the least value of a threshold's theta.
        updates: exactly this many; by default until the thresholds have settled, or 300 for other policies.
        optimiser: a torch optimiser, or a function from parameters to one, which then makes the `adaptive`
            steps on the log of the cost.
    """

    step: str = "adaptive"
    learning_rate: float | None = None
    clip: float | None = None
    theta_floor: float = 0.0
    updates: int | None = None
    optimiser: Any = None

    def __post_init__(self) -> None:
        check_choice("learner.step", self.step, ("adaptive", "constant", "inverse"))
        check_number("learner.theta_floor", self.theta_floor, 0)
        for key in ("learning_rate", "clip"):
            if getattr(self, key) is not None:
                check_number(f"learner.{key}", getattr(self, key), 0, strict=True)
        if self.updates is not None:
            check_integer("learner.updates", self.updates, 1)

    def start(self, system: Any, policy: nn.Module) -> Descent:
        """Return an updater whose `update` makes one step."""
        from torchfv.learners.policy_gradient.descent import Descent, ThresholdDescent
        from torchfv.policies.threshold import Threshold

        return (ThresholdDescent if isinstance(policy, Threshold) else Descent)(system, policy, **vars(self))

    def learn(
        self, system: Any, policy: nn.Module, estimator: Estimator, critic: Critic, runtime: Runtime
    ) -> Learning:
        from torchfv.learners.loop import run_updates

        return run_updates(self.start(system, policy), estimator, critic, runtime)
