"""The ladder: particle systems on nested absorption sets, at a cost that grows like log(1 / p)^2.

Levels l_1 < l_2 < ... of a score cut the states into rungs. Plain chains give the flow f_1 up through l_1.
Particles start where that flow arrives, and run until they fall back below l_1. They add what accrues below
l_2 to the totals, and their crossings of l_2 give the flow f_2, and so on:

    totals = those of the chains + sum over rungs k of f_k x (mean of what an excursion accrues on rung k)

`levels` places the rungs, `climb` runs them once, `balance` shares the events among them, and `run` repeats.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchfv.errors import InputError
from torchfv.estimators.guidance import Guidance
from torchfv.estimators.guided import Guided

if TYPE_CHECKING:
    from torchfv.engine.interface import Engine
    from torchfv.engine.score import LoadFunction
    from torchfv.results import Estimate
    from torchfv.runtime import Runtime, State


@dataclass(frozen=True)
class Ladder:
    """Multilevel splitting in steady state, along a score that it finds by exploring.

    It stacks the Fleming-Viot systems of Mastropietro et al. (2023) on nested absorption sets, and picks its
    own levels, particle counts and burn-in. Where plain chains do better, it runs those. A system whose
    states are too many to list is handed to `Guided`.

    Args:
        score: weights by counter name, or a function from states `[batch, counter]` to `[batch]`, that grows
            towards the costly states. It helps where the states cannot be listed.
        fit_score: whether the run may find a better guide. If false, a given score is climbed as it is.
        max_burn_in: the longest window, in steps, over which chains may take to agree.
        value: as for `Guided`, which then takes any system.
    """

    score: Mapping[str, float] | LoadFunction | None = None
    fit_score: bool = True
    max_burn_in: int | None = None
    value: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_burn_in", self.fallback.max_burn_in)
        if not isinstance(self.fit_score, bool):
            raise InputError(f"estimator.fit_score: must be true or false, got {self.fit_score!r:.60}")
        if self.value is not None and not self.fit_score:
            raise InputError("estimator.value: has no use unless estimator.fit_score is true")

    @property
    def fallback(self) -> Guided:
        """The estimator for large systems, with the same options. Making it checks them."""
        return Guided(self.score, self.value, self.max_burn_in)

    def guidance(self, engine: Engine, runtime: Runtime) -> Guidance:
        """What guides its paths to a horizon."""
        return self.fallback.guidance(engine, runtime)

    # The machinery is imported on use, so that bad options are refused without waiting for torch.

    def estimate(self, engine: Engine, runtime: Runtime, rel_error: float) -> Estimate:
        from torchfv.estimators.ladder.run import estimate

        if self.value is not None:
            return self.fallback.estimate(engine, runtime, rel_error)
        engine, guidance = self._guided(engine, runtime)
        return estimate(engine, runtime, rel_error, guidance, self.max_burn_in)

    def sample(self, engine: Engine, runtime: Runtime, memory: State) -> Estimate:
        from torchfv.estimators.ladder.quick import ladder_sample

        if self.value is not None:
            return self.fallback.sample(engine, runtime, memory)
        engine, guidance = self._guided(engine, runtime)
        return ladder_sample(engine, runtime, memory, guidance, self.max_burn_in)

    def _guided(self, engine: Engine, runtime: Runtime) -> tuple[Engine, Guidance]:
        """An engine that can compute the user's score, and that score."""
        from torchfv.engine.factory import make_engine

        guidance = Guidance.of(engine, runtime, self.score, self.fit_score)
        if guidance.function and not guidance.explores and engine.compiled:
            engine = make_engine(engine.system, engine.policy, runtime, calls_python=True)
        return engine, guidance
