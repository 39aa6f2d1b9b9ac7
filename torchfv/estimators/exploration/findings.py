"""What the scout brings back."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from torchfv.arrays import Floats, Ints
from torchfv.engine.columns import TIME
from torchfv.engine.interface import Engine
from torchfv.engine.score import Table
from torchfv.estimators.exploration.coarse import ROUGH, CoarseChain
from torchfv.estimators.goals import RAREST, Goals
from torchfv.estimators.structure import influences
from torchfv.resampling import resample
from torchfv.runtime import Runtime

TOO_HIGH = 4.0
"""The factor by which the lesser of two sampled figures for a total may be too high."""
_EVENT_SHARE = 0.25
"""Of the events that are left, so that a small budget still gives an estimate."""
_COSTLY_STATES = 64
"""Kept for each total, so that the highest of them has under 2% of the total above it."""
_COSTLIEST = 0.98
"""Missing the last fiftieth of a total would stay within the narrowest default interval or so."""
_MOST_ENTRIES = 2**22
"""Of a lookup table: 32 MB."""
_MOST_DRIVERS = 6
"""As many names as fit on a line of the summary."""


@dataclass(frozen=True, kw_only=True)
class Findings:
    """They steer the ladder, say how much an estimate should find, and stand in for one that is cut short."""

    totals: Floats
    """`[column]`: rough values per unit time; zero if not found. Mixed signs do not cancel."""
    least: Floats
    """`[column]`: the size below which an estimate has missed something; zero where signs are mixed."""
    costly: Floats
    """`[counter, state]`: states in which the totals accrue."""
    table: Table | None = None
    """The log of what lies ahead of a state."""
    rarest: float = 1.0
    """The probability of the rarest of the totals."""
    scarcest: float = 1.0
    """About the probability of the rarest states that hold a fiftieth or more of a required total."""
    drivers: list[int] = field(default_factory=list)
    """The counters that stray furthest on the way to the required totals."""
    exhaustive: bool = False
    """Whether the cells told apart all that matters, their rates were known, and their chain was solved."""
    empty: list[int] = field(default_factory=list)
    """The required columns that are proved to be as good as zero."""
    trap: Floats | None = None
    """`[counter]`: a state that was met, if any, from which the way back takes longer than any run."""
    unreached: str | None = None
    """A term that may matter, and had not been met when the search had to end."""

    @classmethod
    def of(
        cls,
        engine: Engine,
        chain: CoarseChain,
        states: Floats,
        accruals: Floats,
        widths: Floats,
        rng: np.random.Generator,
    ) -> Findings:
        """Read them off a `chain` on cells of these `widths` `[counter]`.

        `states` `[counter, cell]` has one of each cell, and `accruals` `[goal, cell]` are per unit time. The
        caller must still lower `least` by what its chain may overrate.
        """
        goals, sizes, occupancy = Goals.of(engine), np.abs(accruals), chain.occupancy
        totals, signs = np.zeros((2, engine.columns.size))
        totals[goals.columns] = sizes @ occupancy
        signs[goals.columns] = 1.0 * (accruals.max(1) > 0) - (accruals.min(1) < 0)
        prices, leading = goals.prices(totals)[goals.columns], len(goals.leading)
        counters, found = influences(engine, goals.columns), totals[goals.columns] > 0
        ahead = chain.importance(prices[:leading] @ sizes[:leading], ROUGH)
        return cls(
            totals=np.copysign(totals, signs),
            least=np.abs(signs) * totals,
            costly=costly_states(states, sizes * occupancy, rng),
            table=_table(np.array(counters), widths, states, np.log(chain.importance(prices @ sizes))),
            rarest=floor(totals[goals.columns][found], sizes.max(1)[found], 1.0),
            scarcest=_scarcest(sizes[: len(goals.required)], occupancy),
            drivers=drivers(states, occupancy, ahead, counters),
        )

    def rough(self, plain: Floats) -> Floats:
        """The totals of `plain` chains, with the scout's where those are short or it saw every state."""
        time = plain[TIME] or 1.0
        short = np.abs(plain) / time < self.least
        return np.where(short | (self.exhaustive & (self.least > 0)), self.totals * time, plain)


def last_event(runtime: Runtime) -> float:
    """The count of events at which a scout that starts now must stop."""
    return runtime.events + _EVENT_SHARE * runtime.events_left


def floor(totals: Floats, peaks: Floats, margins: Floats | float) -> float:
    """The probability below which a cell cannot add `margins` to any of `totals`, at their `peaks` rates.

    A total that has not been found may lie anywhere.
    """
    return max(float((margins * totals / np.where(peaks > 0, peaks, 1.0)).min(initial=1.0)), RAREST)


def costly_states(states: Floats, amounts: Floats, rng: np.random.Generator) -> Floats:
    """Draw states for each total by the `amounts` `[total, state]` that they add to it."""
    picks = [resample(row, _COSTLY_STATES, rng) for row in amounts if row.any()]
    return states[:, np.unique(np.array(picks, np.int64))]


def _scarcest(rates: Floats, occupancy: Floats) -> float:
    """The least, among the `rates` `[total, cell]`, of the mean over the rate in the costliest cells."""
    found = [row for row in rates if row @ occupancy > 0]
    highs = [np.quantile(row, _COSTLIEST, weights=row * occupancy, method="inverted_cdf") for row in found]
    return min((float(row @ occupancy / high) for row, high in zip(found, highs, strict=True)), default=1.0)


def _table(counters: Ints, widths: Floats, states: Floats, values: Floats) -> Table:
    """Leave out each axis that the wider ones determine, such as the idle servers given the busy ones.

    An axis that would make too long a lookup table gets wider bins.
    """
    kept: list[int] = []
    groups, widths = np.zeros(len(values), np.int64), widths[counters]
    cells = np.floor(states[counters] / widths[:, None]).astype(np.int64)
    for axis in np.argsort(-np.ptp(cells, axis=1), kind="stable").tolist():
        while (int(groups.max()) + 1) * int(np.ptp(cells[axis])) > _MOST_ENTRIES:
            widths[axis], cells[axis] = 2 * widths[axis], cells[axis] // 2
        ranks = np.unique(cells[axis], return_inverse=True)[1]
        finer = np.unique(groups * len(ranks) + ranks, return_inverse=True)[1]
        if finer.max() > groups.max() or not kept:
            kept, groups = [*kept, axis], finer
    return Table(counters[kept], widths[kept], cells[kept], values)


def drivers(states: Floats, weights: Floats, importance: Floats, counters: list[int]) -> list[int]:
    """The `counters` whose mean moves by a standard deviation on the way to the cost, or else most."""
    values, ahead = states[counters] - states[counters, :1], weights * importance
    mean = values @ weights / weights.sum()
    spread = np.sqrt((values - mean[:, None]) ** 2 @ weights / weights.sum())
    # A rare flag has next to no spread, and must still be up for a twentieth of the way to count.
    unit = np.minimum(np.ptp(values, axis=1), 1.0) / 20
    shifts = np.abs(values @ ahead / ahead.sum() - mean) / np.maximum(spread + unit, RAREST)
    order = np.argsort(-shifts.round(6), kind="stable")[:_MOST_DRIVERS]
    return [counters[index] for index in order if shifts[index] > min(1.0, shifts.max() / 2)]
