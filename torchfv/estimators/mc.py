"""Plain Monte Carlo: long runs of the chain itself."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from torchfv.errors import check_integer
from torchfv.model.simulator import is_episodic

if TYPE_CHECKING:
    from torchfv.engine.interface import Engine
    from torchfv.results import Estimate
    from torchfv.runtime import Runtime, State


@dataclass(frozen=True)
class MonteCarlo:
    """Needs about 1 / p events to see a probability p at all.

    Args:
        events: the events in each step of learning. Its chains go on from one step to the next.
        max_burn_in: the longest window, in steps, over which chains may take to agree.
    """

    takes_episodes: ClassVar = True

    events: int = 1_000_000
    max_burn_in: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "events", check_integer("estimator.events", self.events, 1))
        if self.max_burn_in is not None:
            object.__setattr__(
                self, "max_burn_in", check_integer("estimator.max_burn_in", self.max_burn_in, 1)
            )

    def guidance(self, engine: Engine, runtime: Runtime) -> None:
        """Its paths to a horizon are plain."""

    def estimate(self, engine: Engine, runtime: Runtime, rel_error: float) -> Estimate:
        from torchfv.estimators.cells.episodes import estimate_episodes
        from torchfv.estimators.ladder.run import estimate

        if is_episodic(engine.system):  # Whole episodes are independent, and need no burn-in.
            return estimate_episodes(engine, runtime, rel_error)
        return estimate(engine, runtime, rel_error, None, self.max_burn_in)

    def sample(self, engine: Engine, runtime: Runtime, memory: State) -> Estimate:
        from torchfv.estimators.ladder.quick import plain_sample

        return plain_sample(engine, runtime, memory, self.events)
