"""A weighted ensemble (Huber and Kim 1996) that keeps a simulator's rare states in view while it learns.

1. Each particle takes a step, partly with random actions, and leaves a tenth of its weight behind.
2. The finest grid with half as many cells as particles is laid over all that they have seen.
3. They are regrouped: one to each cell, and the rest by weight and by cell alike.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from torchfv.errors import InputError, check_integer, check_number
from torchfv.estimators.ladder import Ladder
from torchfv.model.simulator import is_episodic

if TYPE_CHECKING:
    from torchfv.engine.interface import Engine
    from torchfv.results import Estimate
    from torchfv.runtime import Runtime, State


@dataclass(frozen=True)
class Cells:
    """Keeps a few particles in every cell of a grid that any has reached, with weights that stay true.

    It needs no score, and takes few steps an update, which suits slow simulators. It gives no intervals of
    its own: `estimate` runs whole episodes of an episodic task, and the ladder on any other.

    Args:
        particles: how many there are. The grid has at most half as many cells in use. By default there
            are 2,048, and on whole-numbered states up to 16,384 if it takes that to give each a cell.
        steps: the steps that they take in each update of learning.
        rarest: a particle with less weight than this is given up.
    """

    takes_episodes: ClassVar = True

    particles: int | None = None
    steps: int = 8
    rarest: float = 0.0

    def __post_init__(self) -> None:
        check_number("estimator.rarest", self.rarest, 0, 1e-6)
        for key, least in (("particles", 4), ("steps", 1)):
            if (value := getattr(self, key)) is not None or key == "steps":
                object.__setattr__(self, key, check_integer(f"estimator.{key}", value, least, 2**20))

    @property
    def warm_up(self) -> int:
        """The samples in which its particles, which all start in one state, take 256 steps to spread out."""
        return 256 // self.steps

    def estimate(self, engine: Engine, runtime: Runtime, rel_error: float) -> Estimate:
        from torchfv.estimators.cells.episodes import estimate_episodes

        if is_episodic(engine.system):
            return estimate_episodes(engine, runtime, rel_error)
        return Ladder().estimate(engine, runtime, rel_error)

    def sample(self, engine: Engine, runtime: Runtime, memory: State) -> Estimate:
        from torchfv.estimators.cells.particles import advance

        if engine.model:
            raise InputError("estimator: cells serves simulators; use estimator=ladder for a network")
        return advance(engine, runtime, memory, self.particles, self.steps, self.rarest)
