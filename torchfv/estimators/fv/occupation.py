"""Where chains and particles spent their steps, kept within a bounded size."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from torchfv.arrays import Bools, Floats, Ints
from torchfv.engine.columns import TIME
from torchfv.estimators.fv.movers import Sites
from torchfv.particles.buffer import ParticleBuffer
from torchfv.particles.sample import Sample
from torchfv.resampling import thin

_BANDS, _THINNED_ROWS, _MAX_ROWS = 64, 2**12, 2**15
"""Thinning keeps some 64 rows in each band, and waits until there are eight times as many."""


@dataclass(frozen=True)
class Occupation:
    """States `[counter, row]`, the steps taken from each, and what they gathered `[column, row]`."""

    states: Floats
    steps: Floats
    totals: Floats

    @classmethod
    def of(cls, sites: Sites, steps: Floats) -> Occupation:
        """The sites from which `steps` `[site]` were taken."""
        kept = np.flatnonzero(steps > 0)
        totals = sites.totals.take(kept, 1)
        totals *= steps[kept]
        return cls(sites.states.take(kept, 1), steps[kept], totals)

    @classmethod
    def counted(cls, sites: Sites, index: Ints) -> Occupation:
        """One step for each entry of `index`."""
        return cls.of(sites, np.bincount(index.ravel(), minlength=len(sites.holding)).astype(float))

    @classmethod
    def join(cls, parts: Sequence[Occupation]) -> Occupation:
        return cls(
            np.hstack([part.states for part in parts]),
            np.hstack([part.steps for part in parts]),
            np.hstack([part.totals for part in parts]),
        )

    def where(self, kept: Bools) -> Occupation:
        if kept.all():
            return self
        return Occupation(self.states.compress(kept, 1), self.steps[kept], self.totals.compress(kept, 1))

    def times(self, factor: float | Floats) -> Occupation:
        return Occupation(self.states, self.steps * factor, self.totals * factor)

    def merged(self) -> Occupation:
        """With one row for each state."""
        order = np.lexsort(self.states)
        states = self.states[:, order]
        firsts = np.flatnonzero(np.diff(states, prepend=np.nan).any(0))
        steps = np.add.reduceat(self.steps[order], firsts)
        totals = np.add.reduceat(self.totals[:, order], firsts, 1)
        return Occupation(states[:, firsts], steps, totals)

    def thinned(self, heights: Floats, rng: np.random.Generator) -> Occupation:
        """An unbiased sample with about as many rows in each band of height, so that the top survives."""
        bands = ((heights - heights.min()) * (_BANDS / (np.ptp(heights) or 1.0))).astype(np.int64)
        masses = np.bincount(bands, self.steps)
        kept, chances = thin(self.steps / masses[bands], _THINNED_ROWS, rng)
        return Occupation(self.states[:, kept], self.steps[kept], self.totals[:, kept]).times(1 / chances)

    def buffer(self) -> ParticleBuffer:
        return (
            Sample.of(self.totals[TIME], self.steps, self.states)
            .merged(len(self.states))
            .buffer(len(self.states))
        )


@dataclass
class OccupationSum:
    """A running sum of occupations. `totals` and `steps` are exact; `sample` is thinned when it is large."""

    heights: Callable[[Floats], Floats]
    rng: np.random.Generator
    counts: Callable[[Floats], Bools] | None = None
    """Which states to take; None for all."""
    factor: float = 1.0
    totals: Floats = field(default_factory=lambda: np.zeros(1))
    steps: float = 0.0
    _parts: list[Occupation] = field(default_factory=list)

    def add(self, part: Occupation) -> None:
        if self.counts:
            part = part.where(self.counts(part.states))
        if self.factor != 1:
            part = part.times(self.factor)
        self.totals, self.steps = self.totals + part.totals.sum(1), self.steps + float(part.steps.sum())
        self._parts.append(self._bounded(part))
        if sum(len(part.steps) for part in self._parts) > _MAX_ROWS:
            self._parts = [self._bounded(self.sample.merged())]

    @property
    def sample(self) -> Occupation:
        return self._parts[0] if len(self._parts) == 1 else Occupation.join(self._parts)

    def _bounded(self, part: Occupation) -> Occupation:
        return part.thinned(self.heights(part.states), self.rng) if len(part.steps) > _MAX_ROWS // 2 else part
