"""Updates of a policy from a buffer and a critic."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from torch import nn

    from torchfv.critics import Critic
    from torchfv.estimators import Estimator
    from torchfv.results import Interval
    from torchfv.runtime import Runtime

LEARNERS = {
    "policy_gradient": "torchfv.learners.policy_gradient:PolicyGradient",
    "improvement": "torchfv.learners.improvement:Improvement",
}


@dataclass(frozen=True)
class Update:
    """One step of learning."""

    cost_rate: Interval
    """A rough estimate, for the policy before the step."""
    gradient_norm: float
    events: int
    """The events simulated for this step."""
    theta: list[float] | None
    """A threshold policy's theta after the step."""


@dataclass(frozen=True)
class Learning:
    """What a learner returns."""

    policy: nn.Module
    history: list[Update]
    warnings: list[str]
    """Reasons to doubt the policy; empty if learning ran its course."""
    cut_short: bool
    """Whether a budget stopped it."""


class Learner(Protocol):
    """A frozen dataclass of options that trains a policy in place."""

    def learn(
        self, system: Any, policy: nn.Module, estimator: Estimator, critic: Critic, runtime: Runtime
    ) -> Learning:
        """Update `policy` until it has settled or a budget is used up."""


def default_learner(thresholds: bool) -> str:
    """Gradients suit thresholds, and stall on policies that can saturate."""
    return "policy_gradient" if thresholds else "improvement"
