"""Weighted sums of counters."""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from torchfv.arrays import Floats

_ROUNDING = 1e-12
"""A bound gives way by this share: far more than decimal fractions lose, and less than anyone means."""


class LinearForm(NamedTuple):
    """`constant` plus the sum of weight x counter, with `weights` by the index of the counter."""

    weights: dict[int, float]
    constant: float = 0.0

    @classmethod
    def sum(cls, forms: Iterable[LinearForm]) -> LinearForm:
        weights: dict[int, float] = {}
        constant = 0.0
        for form in forms:
            constant += form.constant
            for index, weight in form.weights.items():
                weights[index] = weights.get(index, 0.0) + weight
        return cls({index: weight for index, weight in weights.items() if weight}, constant)

    def times(self, factor: float) -> LinearForm | None:
        """This form multiplied by `factor`, unless that overflows."""
        weights = {index: factor * weight for index, weight in self.weights.items() if factor * weight}
        constant = factor * self.constant
        return LinearForm(weights, constant) if math.isfinite(sum(weights.values(), constant)) else None

    def vector(self, counters: int) -> Floats:
        """`[counter]`: the weights, with zeros for the counters that it does not read."""
        vector = np.zeros(counters)
        vector[list(self.weights)] = list(self.weights.values())
        return vector

    def at_most(self, bound: float, counters: int) -> tuple[Floats, float]:
        """`self <= bound` as `weights @ x <= bound`, in the whole numbers of `restated`."""
        form, low, high = self.restated(-math.inf, bound)
        weights = form.vector(counters)
        return (weights, high) if math.isfinite(high) else (0.0 - weights, 0.0 - low)

    def restated(self, low: float, high: float) -> tuple[LinearForm, float, float]:
        """Restate `low <= self <= high` with no constant, in coprime whole weights, the first positive.

        Weights that have no modest common unit are kept. Either way the ends give way to rounding.
        """
        unit = _common_unit({abs(weight) for weight in self.weights.values()})
        scale = math.copysign(unit or 1.0, self.weights[min(self.weights)])
        weights = {index: weight / scale for index, weight in self.weights.items()}
        low, high = ((end - self.constant) / scale for end in ((low, high) if scale > 0 else (high, low)))
        if unit is None:
            largest = max(map(abs, weights.values()))
            low, high = (
                end + way * _ROUNDING * max(abs(end), largest) for end, way in ((low, -1), (high, 1))
            )
            return LinearForm(weights), low, high
        whole = LinearForm({index: float(round(weight)) for index, weight in weights.items()})
        return whole, 0.0 - _round_down(-low), _round_down(high)


def _round_down(bound: float) -> float:
    if not math.isfinite(bound):
        return bound
    nearest = round(bound)
    return float(nearest if abs(bound - nearest) <= _ROUNDING * abs(bound) else math.floor(bound))


def _common_unit(sizes: set[float]) -> float | None:
    """The largest number of which all `sizes` are whole multiples, unless it is under 1e-9 of the largest."""
    smallest, parts = min(sizes), 1
    if not max(sizes) <= 1e9 * smallest:
        return None
    for ratio in sorted(size / smallest for size in sizes)[1:]:
        fraction = Fraction(ratio).limit_denominator(10**5)
        parts = math.lcm(parts, fraction.denominator)
        if abs(fraction - ratio) > 1e-14 * ratio or parts * ratio > 1e9:
            return None
    return smallest / parts
