"""What the scout brings back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchfv.arrays import Floats, Ints
from torchfv.engine.columns import TIME
from torchfv.engine.score import Table
from torchfv.estimators.goals import RAREST
from torchfv.resampling import resample

_COSTLY_STATES = 64
"""Kept for each total, so that the highest of them has under 2% of the total above it."""
_COSTLIEST = 0.98
"""Missing the last fiftieth of a total would stay within the narrowest default interval or so."""
_MOST_ENTRIES = 2**22
"""Of a lookup table: 32 MB."""
_MOST_DRIVERS = 6
"""As many names as fit on a line of the summary."""


@dataclass(frozen=True)
class Findings:
    """None of it enters an estimate. It steers the ladder, and says how much an estimate should find."""

    totals: Floats
    """`[column]`: rough values per unit time; zero if not found. Mixed signs do not cancel."""
    least: Floats
    """`[column]`: the size below which an estimate has missed something; zero where signs are mixed."""
    tables: tuple[Table, ...]
    """The score is the largest of these: the log of what lies ahead of a state."""
    costly: Floats
    """`[counter, state]`: states in which the totals accrue."""
    rarest: float
    """The probability of the rarest of the totals."""
    scarcest: float
    """About the probability of the rarest states that hold a fiftieth or more of a required total."""
    drivers: list[int]
    """The counters that stray furthest on the way to the required totals."""
    exhaustive: bool
    """Whether the cells told apart all that matters, and their chain was solved."""
    listed: bool = False
    """Whether every state that matters was visited, so that a total not found is as good as zero."""
    trap: Floats | None = None
    """`[counter]`: a state that was met, if any, from which the way back takes longer than any run."""
    unexplored: int | None = None
    """A counter that a required total reads, if any was still rising fast when the search had to end."""

    def empty(self, columns: list[int]) -> list[int]:
        """Those of the required `columns` that are proved to be as good as zero."""
        return [column for column in columns if self.listed and not self.totals[column]]

    def rough(self, plain: Floats) -> Floats:
        """The totals of `plain` chains, with the scout's where those are short or it saw every state."""
        time = plain[TIME] or 1.0
        short = np.abs(plain) / time < self.least
        return np.where(short | (self.exhaustive & (self.least > 0)), self.totals * time, plain)

    def join(self, other: Findings) -> Findings:
        """These findings, and those of another scout for other totals."""
        return Findings(
            self.totals + other.totals,
            self.least + other.least,
            self.tables + other.tables,
            np.hstack([self.costly, other.costly]),
            min(self.rarest, other.rarest),
            self.scarcest,
            self.drivers,
            self.exhaustive,
            self.listed,
            self.trap,
        )


def floor(totals: Floats, peaks: Floats, margins: Floats | float) -> float:
    """The probability below which a cell cannot add `margins` to any of `totals`, at their `peaks` rates.

    A total that has not been found may lie anywhere.
    """
    return max(float((margins * totals / np.where(peaks > 0, peaks, 1.0)).min(initial=1.0)), RAREST)


def signs(lowest: Floats, highest: Floats) -> Floats:
    """The sign of each total, given the extremes of what adds to it; zero if they differ in sign."""
    return 1.0 * (highest > 0) - (lowest < 0)


def rarest(totals: Floats, peaks: Floats) -> float:
    """The least probability that could give one of the `totals` found, at the `peaks` of their rates."""
    return floor(totals[totals > 0], peaks[totals > 0], 1.0)


def costly_states(states: Floats, amounts: Floats, rng: np.random.Generator) -> Floats:
    """Draw states for each total by the `amounts` `[total, state]` that they add to it."""
    picks = [resample(row, _COSTLY_STATES, rng) for row in amounts if row.any()]
    return states[:, np.unique(np.array(picks, np.int64))]


def scarcest(rates: Floats, occupancy: Floats) -> float:
    """The least, among the `rates` `[total, cell]`, of the mean over the rate in the costliest cells."""
    found = [row for row in rates if row @ occupancy > 0]
    highs = [np.quantile(row, _COSTLIEST, weights=row * occupancy, method="inverted_cdf") for row in found]
    return min((float(row @ occupancy / high) for row, high in zip(found, highs, strict=True)), default=1.0)


def table(axes: Floats, cells: Ints, values: Floats) -> Table:
    """Leave out each axis that the wider ones determine, such as the idle servers given the busy ones.

    An axis that would make too long a lookup table gets wider bins.
    """
    kept: list[int] = []
    groups, axes, cells = np.zeros(len(values), np.int64), axes.copy(), cells.copy()
    for axis in np.argsort(-np.ptp(cells, axis=1), kind="stable").tolist():
        while (int(groups.max()) + 1) * int(np.ptp(cells[axis])) > _MOST_ENTRIES:
            axes[axis], cells[axis] = axes[axis] / 2, cells[axis] // 2
        ranks = np.unique(cells[axis], return_inverse=True)[1]
        finer = np.unique(groups * len(ranks) + ranks, return_inverse=True)[1]
        if finer.max() > groups.max() or not kept:
            kept, groups = [*kept, axis], finer
    return Table(axes[kept], cells[kept], values)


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
