"""Learners: they change a policy, given an estimator's particles and a critic's answers."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

if TYPE_CHECKING:
    from torch import Tensor, nn

    from torchfv.critics import Critic
    from torchfv.estimators import Estimator
    from torchfv.results import Interval
    from torchfv.runtime import Runtime

LEARNERS = {
    "policy_gradient": "torchfv.learners.policy_gradient:PolicyGradient",
    "improvement": "torchfv.learners.improvement:Improvement",
    "actor_critic": "torchfv.learners.actor_critic:ActorCritic",
}


@dataclass(frozen=True)
class Update:
    """One step of learning.

    Attributes:
        cost_rate: a rough estimate, for the policy before the step.
        gradient_norm: of the policy's loss.
        events: the events simulated for this step.
        theta: a threshold policy's theta after the step.
    """

    cost_rate: Interval
    gradient_norm: float = 0.0
    events: int = 0
    theta: list[float] | None = None


@dataclass(frozen=True)
class Learning:
    """What a learner returns.

    Attributes:
        policy: the module that it was given, or the greedy form of it.
        history: its updates.
        warnings: reasons to doubt the policy; empty if learning ran its course.
        cut_short: whether a budget stopped it.
        best: a copy of the policy that seemed cheapest on the way, which `train` compares with the last.
        particles: the `states` that the last update learned from, as the policy sees them, with their
            `weights` and, if the critic has them, their `values`.
    """

    policy: nn.Module
    history: list[Update] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    cut_short: bool = False
    best: nn.Module | None = None
    particles: dict[str, Tensor] | None = None


@runtime_checkable
class Learner(Protocol):
    """Trains a policy in place. One that sets `wants_values = True` gets a value function by default."""

    def learn(
        self, system: Any, policy: nn.Module, estimator: Estimator, critic: Critic, runtime: Runtime
    ) -> Learning:
        """Update `policy` until it has settled or `runtime.exhausted` says that a budget is used up.

        Args:
            system: a network or a simulator.
            policy: the module to change.
            estimator: its `sample` gives the particles of a policy.
            critic: its `differences` compares choices.
            runtime: the source of randomness, the budgets, and an `observer` that takes figures to log.
        """
