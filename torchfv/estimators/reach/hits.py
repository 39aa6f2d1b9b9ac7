"""What independent replicas of paths have shown of a target within a span of time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.columns import Columns
from torchfv.estimators.figures import COST_RATE, Figures
from torchfv.estimators.guided.particles import POINTS


@dataclass(frozen=True)
class Hits:
    span: float
    weights: Floats
    """`[replica, point]`: the weight that first met the target in each of `POINTS` parts of the span."""
    paths: float
    """The weight that set out in each replica."""

    @property
    def times(self) -> Floats:
        """The end of each part."""
        return np.linspace(0, self.span, POINTS + 1)[1:]

    def curve(self, first: int = 0) -> Floats:
        """`[value or low or high, point]`: the chance of a hit from the part `first` to the end of each."""
        paths, sums = np.full(len(self.weights), self.paths), self.weights[:, first:].cumsum(1).T
        figures = (Figures.of(Columns(), np.column_stack([paths, hits, paths])) for hits in sums)
        ends = [[*vars(figure.intervals()[COST_RATE]).values()] for figure in figures]
        return np.minimum(np.array(ends).T, 1.0)
