"""The ladder's own check: whether its estimate descends from enough of the plain chains."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from torchfv.arrays import Floats
from torchfv.estimators.ladder.climb import Climb
from torchfv.estimators.verdict import Doubt, Reason

_FEWEST_ANCESTORS = 200
"""With fewer, replicas that each descend from a handful of chains are too skewed for Student's interval."""
_CLOSE = 0.06
"""On a long ladder all lineages merge by chance alone, which is harmless if the error is below this."""
_MOST_STARVED = 0.25
"""With more replicas at zero, the mean rests on too few for Student's interval."""


@dataclass
class Lineage:
    descent: float = 0.0
    """The value of all climbs."""
    descent_squared: float = 0.0
    """The sum over the plain chains of the square of the value that descends from each."""
    starved: float = 0.0
    """The share of the latest climbs that died out before they had any value."""
    unfinished: bool = False

    def add(self, climbs: Sequence[Climb], values: Floats) -> None:
        """Count `climbs` that had these `values`."""
        descents = np.concatenate([value * one.shares for value, one in zip(values, climbs, strict=True)])
        self.descent += float(descents.sum())
        self.descent_squared += float(descents @ descents)
        self.starved = float(np.mean((values == 0) & [not one.flows[-1] for one in climbs]))
        self.unfinished |= any(one.unfinished for one in climbs)

    def doubts(self, error: float, advice: str) -> Iterator[Doubt]:
        """A reason not to trust a ladder whose replicas agree within the relative `error`."""
        ancestors = self.descent**2 / self.descent_squared if self.descent_squared else np.inf
        if self.unfinished:
            yield Doubt(
                Reason.UNREACHED,
                "Some particles never came back down the ladder, so the system may drift without bound or be "
                "trapped once it gets high. Check that every state can return to the typical ones.",
            )
        elif self.starved > _MOST_STARVED and ancestors < 4 * _FEWEST_ANCESTORS:
            yield Doubt(
                Reason.SKEWED,
                f"A rung of the ladder was starved in {self.starved:.0%} of the replicas. {advice}",
            )
        elif ancestors < _FEWEST_ANCESTORS and error > _CLOSE:
            yield Doubt(
                Reason.SKEWED,
                f"The estimate descends from too few ancestors, about {ancestors:.0f}. {advice}",
            )
