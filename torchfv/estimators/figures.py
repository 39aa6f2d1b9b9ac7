"""Turns the totals of independent replicas into values with intervals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from torchfv.arrays import Bools, Floats, Ints
from torchfv.engine.columns import TIME, Columns
from torchfv.results import Interval

COST_RATE, COST_PER_ARRIVAL = 0, 1


def half_widths(samples: Floats) -> Floats:
    """Of Student's 95% intervals for the means of `samples` `[replica, ...]`; NaN from a single replica."""
    replicas = len(samples)
    if replicas < 2:
        return np.full(samples.shape[1:], math.nan)
    size = np.abs(samples).max(0)
    size = np.where(size > 0, size, 1.0)  # squares of 1e-200 would underflow
    return stdtrit(replicas - 1, 0.975) * (samples / size).std(0, ddof=1) * size / math.sqrt(replicas)


@dataclass(frozen=True)
class Figures:
    """The figures of `Columns`, and how the replicas differ on them. One that is unknown is zero."""

    values: Floats
    deviations: Floats
    """`[replica, figure]`: by the delta method, each replica's departure from the value."""
    numerators: Ints
    """`[figure]`: the column of which each is a share; for a measure, the time."""
    one_signed: Bools
    """`[figure]`: whether no two replicas differ in its sign."""
    probabilities: slice

    @classmethod
    def of(cls, columns: Columns, totals: Floats) -> Figures:
        """From `totals` `[replica, column]`. Each is a function of sums, whose bias fades as they grow."""
        values, jacobian = columns.figures(totals.mean(0))
        values, deviations = np.nan_to_num(values), (totals - totals.mean(0)) @ jacobian.T
        measures = (values + deviations)[:, columns.measure_figures]
        signed = np.hstack([totals[:, columns.numerators], measures])
        numerators = np.r_[columns.numerators, np.full(len(columns.measures), TIME)]
        one_signed = (signed.min(0) >= 0) | (signed.max(0) <= 0)
        return cls(values, deviations, numerators, one_signed, columns.probability_figures)

    def of_columns(self, columns: Sequence[int]) -> list[int]:
        """The first figure of each of `columns`."""
        return [int(np.argmax(self.numerators == column)) for column in columns]

    def intervals(self, wider: float = 1.0, finest: float = 0.0) -> list[Interval]:
        """Student's intervals, `wider` times as wide and with no relative half-width below `finest`."""
        halves = np.maximum(wider * half_widths(self.deviations), finest * np.abs(self.values))
        intervals = list(map(_interval, self.values.tolist(), halves.tolist(), self.one_signed))
        intervals[self.probabilities] = map(_probability, intervals[self.probabilities])
        return intervals


def _interval(value: float, half: float, one_signed: bool) -> Interval:
    """A figure that no replica saw has no estimate."""
    if value == 0 and not half > 0:
        return Interval()
    if not one_signed:
        return Interval(value, value - half, value + half)
    # Estimates of rare events are skewed away from zero, so the interval is symmetric in the logarithm. Its
    # width is unchanged. Once it is wider than the value, nothing rules out zero.
    factor = math.exp(math.asinh(half / abs(value)))
    near, far = 0.0 if half >= abs(value) else value / factor, value * factor
    return Interval(value, near, far) if value > 0 else Interval(value, far, near)


def _probability(interval: Interval) -> Interval:
    return Interval(*np.clip([interval.value, interval.low, interval.high], 0, 1).tolist())
