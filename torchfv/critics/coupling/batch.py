"""Shares many coupled pairs out over threads and processes, and adds up what they find."""

from collections.abc import Sequence

import numpy as np

from torchfv.arrays import Floats, Ints
from torchfv.critics import Decisions
from torchfv.critics.branches import Branches
from torchfv.critics.coupling.pairs import Coupler

_VALUES_PER_TASK = {True: 2**17, False: 2**20}
"""Pairs times counters in one task, compiled and not. The torch backend needs large batches to be quick."""


class Batch:
    """`samples[i]` pairs for each branch i, numbered branch by branch and run in tasks."""

    def __init__(
        self, coupler: Coupler, decisions: Decisions, branches: Branches, samples: Ints, drop_unmet: bool
    ) -> None:
        self._coupler, self._decisions, self._drop_unmet = coupler, decisions, drop_unmet
        self._left, self._right, self._ends = branches.left, branches.right, np.cumsum(samples)
        # Gaps are squared in this unit, since costs may lie beyond the square root of the float range.
        self.unit = np.where(branches.charges, np.abs(branches.charges), 1.0)[branches.owners]

    def moments(self) -> Floats:
        """`[4, branch]`: the pairs that count, the sums of their gaps and squares, and the unmet pairs."""
        engine, runtime, count = self._coupler.engine, self._coupler.runtime, int(self._ends[-1])
        size = max(_VALUES_PER_TASK[engine.compiled] // max(len(self._left), 4), 2**13)
        spans = [range(first, min(first + size, count)) for first in range(0, count, size)]

        def run(tasks: Sequence[tuple[range, int]]) -> list[Floats]:
            return [self._run(*task) for task in tasks]

        tasks = list(zip(spans, runtime.seeds(len(spans)), strict=True))
        moments = np.zeros((4, len(self._ends)))
        parts = runtime.share(lambda mine: engine.spread(run, mine), tasks)
        for span, part in zip(spans, parts, strict=True):
            first = np.searchsorted(self._ends, span.start, side="right")
            moments[:, first : first + part.shape[1]] += part
        return moments

    def _run(self, span: range, seed: int) -> Floats:
        counts = np.diff(self._ends.clip(span.start, span.stop), prepend=span.start)
        owners, actions = np.repeat(np.arange(len(counts)), counts), None
        if self._coupler.engine.model is None:
            actions = self._decisions.choices.numpy()[owners], self._decisions.against.numpy()[owners]
        gaps, unmet = self._coupler.run(
            self._left.take(owners, 1), self._right.take(owners, 1), actions, seed
        )
        counted = 1 - unmet if self._drop_unmet else np.ones(len(span))
        values = counted * gaps / self.unit[owners]
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        return np.array([np.add.reduceat(term, firsts) for term in (counted, values, values**2, unmet)])
