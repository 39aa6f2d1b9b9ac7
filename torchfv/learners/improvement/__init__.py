"""Approximate policy iteration, by classification (Lagoudakis and Parr 2003).

1. Simulate the greedy policy, and draw the decisions of which the module is unsure, from all levels alike.
2. Add the critic's differences to a table, those that favour a choice apart from those that oppose it.
3. Fit the module to the odds favour : oppose, by `losses.cross_entropy`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchfv.errors import check_integer, check_number

if TYPE_CHECKING:
    from torch import nn

    from torchfv.critics import Critic
    from torchfv.estimators import Estimator
    from torchfv.learners import Learning
    from torchfv.runtime import Runtime


@dataclass(frozen=True)
class Improvement:
    """Approximate policy iteration: fits the policy to the better action, with rare levels given equal say.

    Args:
        updates: exactly this many; by default until the decisions have settled, which takes 24 to 48.
        effort: scales the critic's samples in each update.
        optimiser: a torch optimiser, or a function from parameters to one, in place of L-BFGS.
    """

    updates: int | None = None
    effort: float = 1.0
    optimiser: Any = None

    def __post_init__(self) -> None:
        check_number("learner.effort", self.effort, 0, 1e6, strict=True)
        if self.updates is not None:
            check_integer("learner.updates", self.updates, 1)

    def learn(
        self, system: Any, policy: nn.Module, estimator: Estimator, critic: Critic, runtime: Runtime
    ) -> Learning:
        from torchfv.learners.improvement.iteration import Iteration
        from torchfv.learners.loop import run_updates

        return run_updates(Iteration(system, policy, runtime, **vars(self)), estimator, critic, runtime)
