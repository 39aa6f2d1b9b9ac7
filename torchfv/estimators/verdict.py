"""Decides whether the replicas of any estimator are precise, and whether they can be trusted."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.columns import COST, TIME
from torchfv.engine.interface import Engine
from torchfv.estimators.figures import COST_PER_ARRIVAL, COST_RATE, Figures
from torchfv.estimators.goals import RAREST, Goals
from torchfv.estimators.rounds import Round
from torchfv.estimators.structure import counter_names
from torchfv.estimators.unsought import allow_for_unseen
from torchfv.model.network import Network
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


@dataclass(frozen=True)
class Verdict:
    """How the replicas stand. A figure that falls short of what the scout found has no interval."""

    intervals: list[Interval]
    rel_error: float
    error: float
    """The largest relative error of the required figures; infinite if one was not seen."""
    secondary_error: float
    """The same for those blocking probabilities that were sought and seen."""
    lacking: bool
    """Whether the scout found more of a required figure."""
    doubts: list[str]

    @property
    def converged(self) -> bool:
        return not self.doubts and self.error <= self.rel_error

    def growth(self, secondary: bool = False) -> float:
        """The events that are still needed, as a multiple of those so far; zero if there is no need."""
        error = self.secondary_error if secondary else self.error
        wanted = _HEADROOM * (error / self.rel_error) ** 2 - 1 if error > self.rel_error else 0.0
        return max(wanted, 1.0) if self.doubts and not secondary else wanted

    def doubting(self, doubt: str | None) -> Verdict:
        """With a doubt of the estimator's own, if it has one."""
        return replace(self, doubts=[*self.doubts, doubt]) if doubt else self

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
        scalars = {
            "cost": cost.value,
            "cost_low": cost.low,
            "cost_high": cost.high,
            "rel_error": cost.rel_error,
        }
        return Round(number, 1 / (1 + self.growth()), scalars, last)

    def warnings(self, runtime: Runtime) -> list[str]:
        if not self.rel_error < self.error < math.inf:
            return self.doubts
        stopped = f"The run stopped at a relative error of {self.error:.2g}, short of {self.rel_error:g}."
        return [
            *self.doubts,
            f"{stopped} Raise {spent_budget(runtime)} or rel_error." if runtime.exhausted else stopped,
        ]


def unexplored_doubt(engine: Engine, counter: int | None) -> str | None:
    """The doubt, if there is one, from a search that ended while it was still raising `counter`."""
    if counter is None:
        return None
    return (
        f"Exploration ended while {counter_names(engine)[counter]} was still rising through states that are "
        "likelier than the cost found, so the estimate may be far too low. Check it with a target on that "
        "counter, or raise max_events if it is set."
    )


def spent_budget(runtime: Runtime) -> str:
    """The key of the budget that has stopped a run."""
    return "max_seconds" if runtime.seconds_left <= 0 else "max_events"


def judge(
    engine: Engine, totals: Floats, least: Floats, rel_error: float, advice: str, empty: Collection[int] = ()
) -> Verdict:
    """Judge the `totals` `[replica, column]`.

    Args:
        least: `[column]`, per unit time: what the scout says that the totals must come to.
        rel_error: the wanted half-width of the intervals, over their values.
        advice: a sentence on what to do about a doubt, given the estimator that is in use.
        empty: the columns that are proved to be as good as zero.
    """
    goals, figures = Goals.of(engine), Figures.of(engine.columns, totals)
    intervals = allow_for_unseen(engine, totals, figures.intervals(_WIDER, FINEST * rel_error))
    errors = np.array([interval.rel_error for interval in intervals])
    secondary = [figure for figure in figures.of_columns(goals.secondary) if figures.values[figure]]
    measures = list(range(len(intervals))[engine.columns.measure_figures])
    required = figures.of_columns(goals.required) + measures or secondary
    found, least = (
        (np.abs(totals.sum(0)) / (totals[:, TIME].sum() or 1.0))[figures.numerators],
        least[figures.numerators],
    )
    lacks = found * (1 + 2 * np.minimum(errors, 1.0)) < least  # by four standard errors
    # The scout's figure for the whole cost may be too rough to show that one of its parts is missing.
    missing = float(_prices(engine, len(lacks)) @ ((least - found) * lacks))
    if missing > FINEST * rel_error * found[COST_RATE]:
        lacks[[COST_RATE, COST_PER_ARRIVAL]], least[COST_RATE] = (
            True,
            max(least[COST_RATE], found[COST_RATE] + missing),
        )
    doubts = []
    for figure in required:
        name = _name(engine, figure)
        if math.isnan(intervals[figure].value):
            doubts.append(_unseen(name, figures.numerators[figure] in empty, advice))
        elif lacks[figure]:
            bound = abs(figures.values[figure]) * least[figure] / found[figure]
            doubts.append(
                f"The estimate has missed part of {name}: exploration puts it above {bound:.2g}, which is "
                f"itself rough and may be orders of magnitude off. {advice}"
            )
        elif _lopsided(figures, figure, rel_error):
            doubts.append(f"The replicas disagree on {name}: one stands far above the rest. {advice}")
    for figure in np.flatnonzero(lacks).tolist():
        intervals[figure] = Interval() if figure in secondary else Interval(intervals[figure].value)
    lacking = set(figures.numerators[lacks].tolist())
    for figure, read in zip(measures, engine.columns.measure_reads, strict=True):
        if lacking.intersection(read):
            intervals[figure] = Interval(intervals[figure].value)
    if COST not in goals.required:
        intervals[COST_RATE] = intervals[COST_PER_ARRIVAL] = Interval(0.0, 0.0, 0.0)
    sought = secondary if goals.sought == goals.columns else []
    worst = (float(errors[chosen].max(initial=0)) for chosen in (required, sought))
    return Verdict(
        intervals,
        rel_error,
        next(worst),
        next(worst),
        bool(lacks[required].any()),
        list(dict.fromkeys(doubts)),
    )


def _unseen(name: str, empty: bool, advice: str) -> str:
    if empty:
        return (
            f"No state that the system can be in adds to {name}, so it has no estimate. It may be "
            f"impossible, or else it is rarer than {RAREST:g}."
        )
    return f"The run saw no event that adds to {name}, so its value is unknown and may be large. {advice}"


def _prices(engine: Engine, figures: int) -> Floats:
    """`[figure]`: the fixed price of each block, and zero for all else."""
    prices = np.zeros(figures)
    if isinstance(engine.system, Network):
        model = engine.system.model
        fixed = np.nan_to_num(model.block_prices[[event.offered is not None for event in model.events]])
        prices[2 : 2 + len(fixed)] = fixed
    return prices


def _lopsided(figures: Figures, figure: int, rel_error: float) -> bool:
    """Whether one replica makes up much of a spread that is wide enough to matter."""
    deviations = figures.deviations[:, figure] / (figures.values[figure] or math.inf)
    squares, replicas = deviations @ deviations, len(deviations)
    share = _MOST_FROM_ONE * max(32 / replicas, 1.0) ** 0.5
    return bool(math.sqrt(squares) > replicas * rel_error / 9 and deviations.max() ** 2 > share * squares)


def _name(engine: Engine, figure: int) -> str:
    columns = engine.columns
    if figure >= columns.measure_figures.start:
        return f"measure {columns.measures[figure - columns.measure_figures.start]!r}"
    if figure >= columns.probability_figures.stop:
        return f"measure {columns.measured[columns.numerators[figure]]!r}"
    names = [f"the blocking of {name!r}" for name in columns.events]
    names += [f"target {name!r}" for name in columns.targets]
    return "the cost" if figure == COST_RATE else names[figure - 2]
