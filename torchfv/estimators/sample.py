"""Bounded samples of visits, and the particle buffer made from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torchfv.arrays import Floats, Ints
from torchfv.buffer import ParticleBuffer
from torchfv.engine.walk import Trace
from torchfv.resampling import thin

CAPACITY = 2**16
"""States in a buffer: a thousand a rung on a long ladder, in half a megabyte a counter."""
_MOST_NUMBERS = 2**21
"""A network of over some thirty counters gets fewer, since pooling makes several copies of them."""
_MOST_SORT_KEYS = 4
"""Up to this many counters, a buffer's states come in order at little cost."""
_TIME, _VISITS, _LEVEL, _STATE = range(4)


@dataclass(frozen=True)
class Sample:
    """A column for each visit: the time and the steps that it stands for, its rung, its state, any marks."""

    columns: Floats

    @classmethod
    def empty(cls, counters: int) -> Sample:
        return cls(np.zeros((_STATE + counters, 0)))

    @staticmethod
    def pick(trace: Trace, level: int, keep: int, seed: int) -> Floats:
        """The columns for at most `keep` of a rung's visits. Marks matter most where the value accrues."""
        chosen: Ints | slice
        factor: Floats | int
        if len(trace.visits.marks) and trace.values.any():
            priorities = trace.times / trace.times.sum() + np.abs(trace.values) / np.abs(trace.values).sum()
            chosen, chances = thin(priorities, keep, np.random.default_rng(seed))
            factor = 1 / chances
        else:
            factor = max(-(-len(trace.times) // keep), 1)
            chosen = slice(seed % factor, None, factor)
        carried = trace.visits.rows[2:, chosen]
        columns = np.empty((_STATE + len(carried), carried.shape[1]))
        columns[_TIME], columns[_VISITS] = factor * trace.times[chosen], factor * trace.visits.weights[chosen]
        columns[_LEVEL], columns[_STATE:] = level, carried
        return columns

    @classmethod
    def pool(cls, parts: Sequence[tuple[Sample, float]], counters: int, rng: np.random.Generator) -> Sample:
        """The weighted sum of samples, with each state once, thinned to `CAPACITY`."""
        columns = np.concatenate([sample.columns for sample, _ in parts], axis=1)
        columns[[_TIME, _VISITS]] *= np.concatenate(
            [np.full(s.columns.shape[1], weight) for s, weight in parts]
        )
        return cls(_thin(_merge(columns, counters), rng))

    def per_unit_time(self, time: float = 0.0) -> Sample:
        """Divide by `time`, by default the sample's own."""
        columns = self.columns.copy()
        columns[[_TIME, _VISITS]] /= time or columns[_TIME].sum() or 1.0
        return Sample(columns)

    def marked(self, counters: int) -> tuple[Floats, Floats, Floats]:
        """The times `[state]`, the states and the mean marks `[mark, state]`, with each state once."""
        columns = _merge(self.columns, counters)
        return columns[_TIME], columns[_STATE : _STATE + counters], columns[_STATE + counters :]

    def buffer(self, counters: int) -> ParticleBuffer:
        columns = torch.from_numpy(self.per_unit_time().columns)
        return ParticleBuffer(
            states=columns[_STATE : _STATE + counters].T.contiguous(),
            weights=columns[_TIME],
            visits=columns[_VISITS],
            levels=columns[_LEVEL].long(),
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
    """Give each rung the same room, and keep the expectation of every weight."""
    room = min(CAPACITY, _MOST_NUMBERS // len(columns))
    if columns.shape[1] <= room:
        return columns
    levels: Ints = columns[_LEVEL].astype(np.int64)
    masses = np.bincount(levels, columns[_VISITS])
    kept, chances = thin(columns[_VISITS] / masses[levels], room - 1, rng)
    columns = columns[:, kept]
    columns[[_TIME, _VISITS]] /= chances
    return columns
