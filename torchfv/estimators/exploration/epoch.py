"""A stretch of the weighted ensemble's search, and what can be concluded from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchfv.arrays import Floats, Ints
from torchfv.estimators.exploration.findings import (
    Findings,
    costly_states,
    drivers,
    rarest,
    scarcest,
)
from torchfv.estimators.exploration.flows import Flows
from torchfv.estimators.exploration.grid import Grid
from torchfv.estimators.exploration.tables import fit_tables
from torchfv.estimators.goals import Goals
from torchfv.runtime import Runtime

_TOO_HIGH = 4.0
"""The factor by which the lesser of the last two epochs' totals may be too high."""


@dataclass(frozen=True)
class Epoch:
    """A stretch of the search, with the particles of a few of its steps and the first in each home."""

    grid: Grid
    goals: Goals
    flows: Flows
    totals: Floats
    signs: Floats
    earlier: Floats
    """The totals of the epoch before."""
    states: Floats
    weights: Floats
    cells: Ints  # [projection, particle]
    homes: Ints
    rising: Floats
    """`[projection]`: the mass of its likeliest new cell, if that could outweigh the totals; or else zero."""

    def _costs(self, columns: list[int]) -> Floats:
        """`[cell]`: what each home adds to the first of the goals, `columns`, each counted as a share."""
        return self.goals.prices(self.totals)[columns] @ self.flows.accruals[: len(columns)]

    def findings(self, counters: list[int], runtime: Runtime) -> Findings:
        flows, homes, weights, accruals = self.flows, self.homes, self.weights, self.flows.accruals[:-1]
        importance = flows.importance(self._costs(self.goals.sought))[homes]
        alike = self.goals.sought == self.goals.leading
        ahead = importance if alike else flows.importance(self._costs(self.goals.leading))[homes]
        present = np.unique(homes, return_index=True)
        return Findings(
            np.copysign(self.totals, self.signs),
            np.abs(self.signs) * np.minimum(self.totals, self.earlier) / _TOO_HIGH,
            fit_tables(self.grid, self.states, self.cells, weights, importance, runtime.rng),
            costly_states(
                self.states[:, present[1]], (accruals * flows.occupancy)[:, present[0]], runtime.rng
            ),
            rarest(accruals @ flows.occupancy, accruals.max(1)),
            scarcest(accruals[: len(self.goals.required)], flows.occupancy),
            drivers(self.states, weights, ahead, counters),
            exhaustive=False,
        )
