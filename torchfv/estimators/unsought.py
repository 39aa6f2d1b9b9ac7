"""Honest intervals for the figures whose rare states no scout looks for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.columns import TIME
from torchfv.engine.interface import Engine
from torchfv.estimators.goals import Goals
from torchfv.results import Interval

_UNSEEN = 1e-6
"""States rarer than this may never be met: the plain chains of a short run take a few million steps."""


def allow_for_unseen(engine: Engine, totals: Floats, intervals: list[Interval]) -> list[Interval]:
    """Raise the upper end of each figure that is no goal by what states that the run never met could add.

    That is nothing to speak of unless the figure is tiny. One that is a multiple of a goal is left as it is.

    Args:
        engine: the system under its policy.
        totals: `[replica, column]`.
        intervals: one for each figure.
    """
    if engine.model is None or not totals[:, TIME].any():
        return intervals
    columns, box, goals = engine.columns, engine.model.box, Goals.of(engine).columns
    all_flows, widened = totals[:, columns.firings].sum() / totals[:, TIME].sum(), list(intervals)
    blocks = set(range(columns.size)[columns.blocked]).difference(goals)
    for figure, column in enumerate(columns.numerators.tolist()):
        if column in blocks or columns.means.start <= column < columns.firings.stop:
            expression, interval = columns.expressions[column], intervals[figure]
            peak = 1.0 if column < columns.means.stop else min(box.span(expression)[1], all_flows)
            if _UNSEEN * peak > (interval.high - interval.value) / 10 and not any(
                expression.counters | columns.expressions[goal].counters == columns.expressions[goal].counters
                and _proportional(totals[:, column], totals[:, goal])
                for goal in goals
            ):
                high = interval.high + _UNSEEN * peak
                widened[figure] = replace(interval, high=min(high, 1.0) if column in blocks else high)
    return widened


def _proportional(first: Floats, second: Floats) -> bool:
    if not (first.sum() and second.sum()):
        return False
    return np.allclose(first / first.sum(), second / second.sum(), rtol=1e-9, atol=0)
