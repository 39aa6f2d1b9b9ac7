"""Decides whether the replicas of any estimator are precise, and whether they can be trusted.

A run has converged once the intervals of its required figures are as narrow as asked, and none of these
independent checks has a doubt:

1. `_unseen`: some event has added to each required figure;
2. `_missed`: none is four standard errors below the least that the scout has found;
3. `_lopsided`: no one replica makes up much of a spread that matters;
4. whatever the estimator checks of its own.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchfv.arrays import Bools, Floats
from torchfv.engine.columns import COST, TIME
from torchfv.engine.interface import Engine
from torchfv.estimators.figures import COST_PER_ARRIVAL, COST_RATE, Figures
from torchfv.estimators.goals import RAREST, Goals
from torchfv.estimators.rounds import Round
from torchfv.estimators.structure import block_prices, figure_name
from torchfv.estimators.unsought import allow_for_unseen
from torchfv.results import Interval
from torchfv.runtime import Runtime

_MOST_FROM_ONE = 0.4
"""Of the variance. Of 32 normal replicas, the highest has more in 1 case of 400; fewer may have more."""
_HEADROOM = 1.25
"""Aim past the precision, so that a run seldom stops just because its spread happens to look small."""
_WIDER = 1.1
"""Replicas are skewed, and a run stops when they look close; both make Student's interval a little narrow."""
FINEST = 0.3
"""No interval claims less than this share of the wanted error: a minor path to the cost that the score serves
badly is missed by all replicas alike, so their spread does not show it."""


class Reason(Enum):
    """Why a figure is in doubt."""

    UNSEEN = auto()
    MISSED = auto()
    """The scout has found more of it."""
    SKEWED = auto()
    """It rests on too few replicas or particles for Student's interval."""
    UNREACHED = auto()
    """Some part of the system that may matter has not been simulated."""


class Doubt(NamedTuple):
    reason: Reason
    text: str


@dataclass(frozen=True)
class Verdict:
    """How the replicas stand. A figure that falls short of what the scout found has no interval."""

    intervals: list[Interval]
    rel_error: float
    error: float
    """The largest relative error of the required figures; infinite if one was not seen."""
    secondary_error: float
    """The same for those blocking probabilities that were sought and seen."""
    doubts: list[Doubt]

    @property
    def converged(self) -> bool:
        return not self.doubts and self.error <= self.rel_error

    def has(self, reason: Reason) -> bool:
        return any(doubt.reason is reason for doubt in self.doubts)

    def growth(self, secondary: bool = False) -> float:
        """The events that are still needed, as a multiple of those so far; zero if there is no need."""
        error = self.secondary_error if secondary else self.error
        wanted = _HEADROOM * (error / self.rel_error) ** 2 - 1 if error > self.rel_error else 0.0
        return max(wanted, 1.0) if self.doubts and not secondary else wanted

    def doubting(self, doubts: Iterable[Doubt]) -> Verdict:
        """With what a check of the estimator's own has found."""
        return replace(self, doubts=[*self.doubts, *doubts])

    def allowing(self, shares: Floats, required: list[int]) -> Verdict:
        """With room in each interval for a further share `[figure]` of its value, which was not estimated."""
        intervals = [
            one if not share else Interval(one.value, *sorted((near, far * (1 + share))))
            for one, share in zip(self.intervals, shares.tolist(), strict=True)
            for near, far in [sorted((one.low, one.high), key=abs)]
        ]
        error = max([self.error, *(intervals[figure].rel_error for figure in required)])
        return replace(self, intervals=intervals, error=error)

    def round(self, number: int, last: bool) -> Round:
        cost = self.intervals[COST_RATE]
        scalars = {"cost": cost.value, "cost_low": cost.low, "cost_high": cost.high}
        return Round(number, 1 / (1 + self.growth()), scalars | {"rel_error": cost.rel_error}, last)

    def warnings(self, runtime: Runtime) -> list[str]:
        texts = list(dict.fromkeys(doubt.text for doubt in self.doubts))
        if not self.rel_error < self.error < math.inf:
            return texts
        stopped = f"The run stopped at a relative error of {self.error:.2g}, short of {self.rel_error:g}."
        return [
            *texts,
            f"{stopped} Raise {runtime.spent_budget} or rel_error." if runtime.exhausted else stopped,
        ]


@dataclass(frozen=True)
class Evidence:
    """All that the checks look at.

    Attributes:
        totals: `[replica, column]`.
        rel_error: the wanted half-width of the intervals, over their values.
        advice: a sentence on what to do about a doubt, given the estimator that is in use.
        least: `[column]`, per unit time: what the scout says that the totals must come to.
        empty: the columns that are proved to be as good as zero.
    """

    engine: Engine
    totals: Floats
    rel_error: float
    advice: str
    least: Floats | float = 0.0
    empty: Collection[int] = ()

    @cached_property
    def figures(self) -> Figures:
        return Figures.of(self.engine.columns, self.totals)

    @cached_property
    def intervals(self) -> list[Interval]:
        return allow_for_unseen(
            self.engine, self.totals, self.figures.intervals(_WIDER, FINEST * self.rel_error)
        )

    @cached_property
    def errors(self) -> Floats:
        return np.array([interval.rel_error for interval in self.intervals])

    @cached_property
    def secondary(self) -> list[int]:
        """The blocking probabilities that have been seen."""
        return [
            at for at in self.figures.of_columns(Goals.of(self.engine).secondary) if self.figures.values[at]
        ]

    @cached_property
    def required(self) -> list[int]:
        """The figures that decide whether the run has converged."""
        measures = range(len(self.intervals))[self.engine.columns.measure_figures]
        return [*self.figures.of_columns(Goals.of(self.engine).required), *measures] or self.secondary

    @cached_property
    def shortfalls(self) -> Floats:
        """`[figure]`: the factor by which the scout's least is higher, if by four standard errors; else 0."""
        rates = np.abs(self.totals.sum(0)) / (self.totals[:, TIME].sum() or 1.0)
        found, least = (
            np.broadcast_to(one, rates.shape)[self.figures.numerators] for one in (rates, self.least)
        )
        short: Bools = found * (1 + 2 * np.minimum(self.errors, 1.0)) < least
        # The scout's figure for the whole cost may be too rough to show that one of its parts is missing.
        missing = float(block_prices(self.engine, len(short)) @ ((least - found) * short))
        if missing > FINEST * self.rel_error * found[COST_RATE]:
            costs = [COST_RATE, COST_PER_ARRIVAL]
            short[costs], least[costs] = True, max(least[COST_RATE], found[COST_RATE] + missing)
        with np.errstate(all="ignore"):
            return np.where(short, least / found, 0.0)


def judge(evidence: Evidence) -> Verdict:
    """Run the checks."""
    goals, errors = Goals.of(evidence.engine), evidence.errors
    return Verdict(
        intervals=_trusted(evidence),
        rel_error=evidence.rel_error,
        error=float(errors[evidence.required].max(initial=0)),
        secondary_error=float(errors[evidence.secondary].max(initial=0))
        if goals.sought == goals.columns
        else 0.0,
        doubts=[
            doubt
            for check in (_unseen, _missed, _lopsided)
            for at in evidence.required
            for doubt in check(evidence, at)
        ],
    )


def unreached(term: str | None, advice: str) -> Iterator[Doubt]:
    """The doubt about a `term` that guided particles have neither met nor ruled out, if there is one."""
    if term:
        yield Doubt(
            Reason.UNREACHED,
            f"The run has not reached {term}, and cannot rule out that this matters, so the estimate may "
            f"be far too low. {advice}",
        )


def _unseen(evidence: Evidence, figure: int) -> Iterator[Doubt]:
    if not math.isnan(evidence.intervals[figure].value):
        return
    name = figure_name(evidence.engine, figure)
    reason = Reason.MISSED if evidence.shortfalls[figure] else Reason.UNSEEN
    if evidence.figures.numerators[figure] in evidence.empty:
        yield Doubt(
            reason,
            f"No state that the system can be in adds to {name}, so it has no estimate. It may be "
            f"impossible, or else it is rarer than {RAREST:g}.",
        )
    else:
        yield Doubt(
            reason,
            f"The run saw no event that adds to {name}, so its value is unknown and may be large. "
            f"{evidence.advice}",
        )


def _missed(evidence: Evidence, figure: int) -> Iterator[Doubt]:
    if 0 < evidence.shortfalls[figure] < math.inf:
        bound = abs(evidence.figures.values[figure]) * evidence.shortfalls[figure]
        yield Doubt(
            Reason.MISSED,
            f"The estimate has missed part of {figure_name(evidence.engine, figure)}: exploration puts "
            f"it above {bound:.2g}, which is itself rough and may be orders of magnitude off. "
            f"{evidence.advice}",
        )


def _lopsided(evidence: Evidence, figure: int) -> Iterator[Doubt]:
    deviations = evidence.figures.deviations[:, figure] / (evidence.figures.values[figure] or math.inf)
    squares, replicas = deviations @ deviations, len(deviations)
    matters = math.sqrt(squares) > replicas * evidence.rel_error / 9
    if matters and deviations.max() ** 2 > _MOST_FROM_ONE * max(32 / replicas, 1.0) ** 0.5 * squares:
        name = figure_name(evidence.engine, figure)
        yield Doubt(
            Reason.SKEWED,
            f"The replicas disagree on {name}: one stands far above the rest. {evidence.advice}",
        )


def _trusted(evidence: Evidence) -> list[Interval]:
    """The intervals, less those of the figures that are short and of the measures that read one."""
    columns, intervals, short = evidence.engine.columns, list(evidence.intervals), evidence.shortfalls > 0
    lacking = set(evidence.figures.numerators[short].tolist())
    short[columns.measure_figures] |= np.array(
        [bool(lacking.intersection(read)) for read in columns.measure_reads], bool
    )
    for figure in np.flatnonzero(short).tolist():
        intervals[figure] = Interval() if figure in evidence.secondary else Interval(intervals[figure].value)
    if COST not in Goals.of(evidence.engine).required:
        intervals[COST_RATE] = intervals[COST_PER_ARRIVAL] = Interval(0.0, 0.0, 0.0)
    return intervals
