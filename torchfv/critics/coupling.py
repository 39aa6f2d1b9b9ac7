"""Q differences from pairs of copies on common random numbers (Mastropietro et al. 2023, section 3.4)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from torchfv.critics import Decisions, Differences
from torchfv.critics.branches import Branches
from torchfv.envs.network import Network
from torchfv.errors import InputError, check_integer

if TYPE_CHECKING:
    from torchfv.engine.seam import Engine, Gap
    from torchfv.envs.table import Floats, Ints
    from torchfv.results import Estimate
    from torchfv.runtime import Runtime, State

_VALUES_PER_TASK = 2**20
"""Pairs times counters handed to the engine at once, which bounds memory."""
_PILOT_PAIRS = 128
_LONG_RUN = 2**13
_SHORT_RUN = 256


@dataclass(frozen=True)
class Coupling:
    """Starts one copy from each answer to a decision, and adds up their difference in cost until they meet.

    Args:
        pairs: pairs a decision; by default the learner says how many each deserves.
        max_steps: the most steps a pair may take; by default far more than pairs are seen to need.
        drop_unmet: leave out the pairs that have not met by then, as published, instead of counting what
            they gathered so far. Either way they are reported.
    """

    pairs: int | None = None
    max_steps: int | None = None
    drop_unmet: bool = False

    def __post_init__(self) -> None:
        for key, most in (("pairs", 1e9), ("max_steps", 1e12)):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, check_integer(f"critic.{key}", getattr(self, key), 1, most))
        if not isinstance(self.drop_unmet, bool):
            raise InputError(f"critic.drop_unmet: must be true or false, got {self.drop_unmet!r:.60}")

    def differences(
        self, engine: Engine, runtime: Runtime, estimate: Estimate, decisions: Decisions, memory: State
    ) -> Differences:
        if not len(decisions):
            return Differences(np.zeros(0), np.zeros(0))
        samples = decisions.samples if self.pairs is None else np.full(len(decisions), self.pairs)
        pairs = _Pairs(engine, decisions, samples)
        max_steps = self.max_steps or _horizon(pairs, runtime)
        cost_rate = estimate.cost_rate.value if math.isfinite(estimate.cost_rate.value) else 0.0

        def run(tasks: Sequence[tuple[range, int]]) -> list[Floats | None]:
            return [
                None
                if span.start and runtime.exhausted
                else self._moments(pairs, span, seed, max_steps, cost_rate)
                for span, seed in tasks
            ]

        size = max(_VALUES_PER_TASK // max(len(decisions.states), 4), 1)
        spans = [range(first, min(first + size, pairs.count)) for first in range(0, pairs.count, size)]
        parts = runtime.share(run, list(zip(spans, runtime.seeds(len(spans)), strict=True)))
        moments = np.zeros((4, len(decisions)))
        for span, part in zip(spans, parts, strict=True):
            first = pairs.owners(span[:1])[0]
            if part is not None:
                moments[:, first : first + part.shape[1]] += part
        count, total, squares, met = moments
        mean = total / np.maximum(count, 1)
        spread = np.maximum(squares - total * mean, 0) / np.maximum(count * (count - 1), 1)
        errors = np.where(count > 1, np.sqrt(spread), np.abs(mean))
        values = np.where(count > 0, mean * pairs.unit - pairs.charge, 0.0)
        return Differences(values, errors * pairs.unit, 1 - float(met.sum() / pairs.count))

    def _moments(self, pairs: _Pairs, span: range, seed: int, max_steps: int, cost_rate: float) -> Floats:
        """For each decision in `span`: the pairs that count, their summed gaps and squares, those that met."""
        owners = pairs.owners(span)
        gap = pairs.run(owners, seed, max_steps)
        counted = gap.met if self.drop_unmet else np.ones(len(owners))
        values = (gap.cost - cost_rate * gap.time) * counted / pairs.unit[owners]
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        return np.array(
            [np.add.reduceat(term, firsts, dtype=float) for term in (counted, values, values**2, gap.met)]
        )


class _Pairs:
    """The starting points of `samples[i]` pairs for each decision i, numbered decision by decision."""

    def __init__(self, engine: Engine, decisions: Decisions, samples: Ints) -> None:
        self.engine, self._decisions, self._ends = engine, decisions, np.cumsum(samples)
        self.count = int(self._ends[-1])
        if isinstance(engine.system, Network):
            branches = Branches.of(engine.system.table, decisions)
            self._left, self._right, self.charge = branches.accepted, branches.rejected, branches.charge
        else:
            self._left, self._right, self.charge = decisions.states, decisions.states, np.zeros(len(samples))
        # Gaps are squared in this unit, since costs may lie beyond the square root of the float range.
        self.unit = np.where(self.charge > 0, self.charge, 1.0)

    def owners(self, span: range) -> Ints:
        """The decision to which each pair in `span` belongs."""
        counts = np.diff(self._ends.clip(span.start, span.stop), prepend=span.start)
        return np.repeat(np.arange(len(counts)), counts)

    def random_owners(self, count: int, rng: np.random.Generator) -> Ints:
        return np.searchsorted(self._ends, rng.integers(self.count, size=count), side="right")

    def run(self, owners: Ints, seed: int, max_steps: int) -> Gap:
        choices, against = self._decisions.choices, self._decisions.against
        actions = None if against is None else (choices[owners], against[owners])
        left, right = (side.take(owners, axis=1) for side in (self._left, self._right))
        return self.engine.couple(left, right, seed, max_steps, actions)


def _horizon(pairs: _Pairs, runtime: Runtime) -> int:
    """Steps enough for all pairs to meet, unless a pilot shows that many never do, as in an unstable queue."""
    patience = pairs.engine.patience
    affordable = min(max(64 * patience // pairs.count, _SHORT_RUN), patience)
    if affordable >= _LONG_RUN:
        return affordable
    owners = pairs.random_owners(_PILOT_PAIRS, runtime.rng)
    before = runtime.events
    if not pairs.run(owners, runtime.seeds(1)[0], max(patience // 8, _SHORT_RUN)).met.all():
        return affordable
    mean_steps = (runtime.events - before) // (2 * _PILOT_PAIRS)
    return min(max(256 * mean_steps, _LONG_RUN), patience)
