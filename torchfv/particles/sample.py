"""Bounded samples of visits, and the particle buffer made from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torchfv.arrays import Floats
from torchfv.particles.buffer import ParticleBuffer, levels_of
from torchfv.resampling import thin

CAPACITY = 2**16
"""States in a buffer: a thousand a level down to 1e-60, in half a megabyte a counter."""
_MOST_NUMBERS = 2**21
"""A network of over some thirty counters gets fewer, since pooling makes several copies of them."""
_MOST_SORT_KEYS = 4
"""Up to this many counters, a buffer's states come in order at little cost."""
_TIME, _VISITS, _STATE = range(3)


@dataclass(frozen=True)
class Sample:
    """A column for each visit: the time and the steps that it stands for, its state, and any marks."""

    columns: Floats

    @classmethod
    def of(cls, times: Floats, visits: Floats, states: Floats) -> Sample:
        """`states` is `[counter and mark, visit]`."""
        return cls(np.vstack([times, visits, states]))

    @classmethod
    def empty(cls, counters: int) -> Sample:
        return cls(np.zeros((_STATE + counters, 0)))

    @classmethod
    def join(cls, parts: Sequence[Sample]) -> Sample:
        return cls(np.concatenate([part.columns for part in parts], axis=1))

    @classmethod
    def pool(cls, parts: Sequence[tuple[Sample, float]], counters: int, rng: np.random.Generator) -> Sample:
        """The weighted sum of samples, with each state once, thinned to `CAPACITY`."""
        columns = cls.join([sample for sample, _ in parts]).columns
        columns[[_TIME, _VISITS]] *= np.concatenate(
            [np.full(s.columns.shape[1], weight) for s, weight in parts]
        )
        return cls(_thin(_merge(columns, counters), rng))

    @property
    def width(self) -> int:
        """The counters and the marks of a state."""
        return len(self.columns) - _STATE

    def merged(self, counters: int) -> Sample:
        """With each state once."""
        return Sample(_merge(self.columns, counters))

    def per_unit_time(self, time: float) -> Sample:
        """Divide by `time`."""
        columns = self.columns.copy()
        columns[[_TIME, _VISITS]] /= time or 1.0
        return Sample(columns)

    def marked(self, counters: int) -> tuple[Floats, Floats, Floats]:
        """The times `[state]`, the states and the mean marks `[mark, state]`, with each state once."""
        columns = _merge(self.columns, counters)
        return columns[_TIME], columns[_STATE : _STATE + counters], columns[_STATE + counters :]

    def buffer(self, counters: int) -> ParticleBuffer:
        """If no step has taken any time, as before the first end of an episode, each counts as a unit."""
        columns = torch.from_numpy(self.columns.copy())
        columns[_TIME] = columns[_TIME if columns[_TIME].any() else _VISITS]
        columns[:_STATE] /= float(columns[_TIME].sum()) or 1.0
        return ParticleBuffer(
            columns[_STATE : _STATE + counters].T.contiguous(), columns[_TIME], columns[_VISITS]
        )


def _merge(columns: Floats, counters: int) -> Floats:
    """Add up the repeats of each state, and average their marks."""
    if not columns.shape[1]:
        return columns
    states = columns[_STATE : _STATE + counters]
    # Sorting by every counter is slow for many; a random projection brings equal states together as well.
    keys = (
        states
        if counters <= _MOST_SORT_KEYS
        else [(np.random.default_rng(0).random((counters, 1)) * states).sum(0)]
    )
    columns = columns[:, np.lexsort(keys)]
    firsts = np.flatnonzero(np.r_[True, np.diff(columns[_STATE : _STATE + counters]).any(0)])
    merged, marks = columns[:, firsts], slice(_STATE + counters, None)
    merged[[_TIME, _VISITS]] = np.add.reduceat(columns[[_TIME, _VISITS]], firsts, axis=1)
    merged[marks] = np.add.reduceat(columns[marks] * columns[_TIME], firsts, axis=1)
    merged[marks] /= np.maximum(merged[_TIME], 1e-300)
    return merged


def _thin(columns: Floats, rng: np.random.Generator) -> Floats:
    """Give each level the same room, and keep the expectation of every weight."""
    room = min(CAPACITY, _MOST_NUMBERS // len(columns))
    if columns.shape[1] <= room:
        return columns
    levels = levels_of(columns[_VISITS])
    masses = np.bincount(levels, columns[_VISITS])
    kept, chances = thin(columns[_VISITS] / masses[levels], room - 1, rng)
    columns = columns[:, kept]
    columns[[_TIME, _VISITS]] /= chances
    return columns
