"""The estimator for large systems: weighted particles, guided by a value function that they teach.

1. `terms` reads the goals as sums of terms, and `circuit` gives each a soft cost that bounds it. Where no
   term names a cost, as in a simulator, `planes` are fitted to it.
2. `value` has a head for each. It tilts the steps of the `particles`, and decides their `selection`.
3. `teacher` runs rounds that `fit` the value and sharpen the soft costs, until each is real or negligible.
4. `run` then estimates with independent replicas, and accounts for every term.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchfv.errors import InputError, check_integer
from torchfv.estimators.guidance import Guidance, check_score

if TYPE_CHECKING:
    from torchfv.engine.interface import Engine
    from torchfv.engine.score import LoadFunction
    from torchfv.results import Estimate
    from torchfv.runtime import Runtime, State


@dataclass(frozen=True)
class Guided:
    """What the ladder hands a system to if the scout cannot solve it. It picks its own sizes.

    Args:
        score: as for the ladder. It becomes an input of the value, and particles are kept all along it.
        value: a `torch.nn.Module` from states `[batch, counter]` to `[batch]`, which is added to the
            logarithm of the value. It is trained in place, on what the built-in heads leave.
        max_burn_in: the longest window, in steps, over which chains may take to agree.
    """

    score: Mapping[str, float] | LoadFunction | None = None
    value: Any = None
    max_burn_in: int | None = None

    def __post_init__(self) -> None:
        check_score(self.score)
        if self.value is not None:
            from torch import nn

            if not isinstance(self.value, nn.Module):
                raise InputError(f"estimator.value: must be a torch.nn.Module, got {self.value!r:.60}")
        if self.max_burn_in is not None:
            object.__setattr__(
                self, "max_burn_in", check_integer("estimator.max_burn_in", self.max_burn_in, 1)
            )

    def estimate(self, engine: Engine, runtime: Runtime, rel_error: float) -> Estimate:
        from torchfv.estimators.guided.run import estimate

        return estimate(engine, runtime, rel_error, self.guidance(engine, runtime), self.max_burn_in)

    def sample(self, engine: Engine, runtime: Runtime, memory: State) -> Estimate:
        from torchfv.estimators.guided.quick import guided_sample

        return guided_sample(engine, runtime, memory, self.guidance(engine, runtime), self.max_burn_in)

    def guidance(self, engine: Engine, runtime: Runtime) -> Guidance:
        return Guidance.of(engine, runtime, self.score, fit=True, value=self.value)
