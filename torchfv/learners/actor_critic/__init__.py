"""The actor-critic on an estimator's particles, which Mastropietro et al. (2023) leave as future work.

1. Draw states from the particles, half evenly from the levels and half from the distinct states.
2. Ask the critic for the advantage A of each choice, and replace it by its rank among all of them.
3. Fit the policy to pi(a | x) exp(-step x rank), by `losses.mirror_descent_targets` and `cross_entropy`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from torchfv.errors import check_integer, check_number
from torchfv.model.simulator import action_bounds

if TYPE_CHECKING:
    from torch import nn

    from torchfv.critics import Critic
    from torchfv.estimators import Estimator
    from torchfv.learners import Learning
    from torchfv.runtime import Runtime


@dataclass(frozen=True)
class ActorCritic:
    """Moves a stochastic policy by bounded steps of the natural gradient (Kakade 2002), rare states included.

    Args:
        updates: how many to make once the critic has seen that any choice matters.
        batch: the states that one update asks the critic about. On a simulator with whole-numbered states, it
            is at least twice the number of those among the particles.
        step_size: the most that the log odds of a choice move in one update. It falls over the last 40%. By
            default it is 2, and 0.4 on a network with holding costs.
        optimiser: a torch optimiser, or a function from parameters to one, in place of L-BFGS.
        search: the updates for which the particles may look for a first cost or reward that a choice affects.
    """

    wants_values: ClassVar = True

    updates: int = 60
    batch: int = 2048
    step_size: float | None = None
    optimiser: Any = None
    search: int = 400

    def __post_init__(self) -> None:
        for key in ("updates", "batch", "search"):
            object.__setattr__(self, key, check_integer(f"learner.{key}", getattr(self, key), 1, 2**20))
        if self.step_size is not None:
            check_number("learner.step_size", self.step_size, 0, 100, strict=True)

    def learn(
        self, system: Any, policy: nn.Module, estimator: Estimator, critic: Critic, runtime: Runtime
    ) -> Learning:
        from torchfv.learners.actor_critic.actor import Actor
        from torchfv.learners.actor_critic.continuous import ContinuousActor
        from torchfv.learners.loop import run_updates

        kind = Actor if action_bounds(system) is None else ContinuousActor
        return run_updates(kind(system, policy, runtime, **vars(self)), estimator, critic, runtime)
