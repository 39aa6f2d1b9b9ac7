"""Interval arithmetic: what values an expression can take while the counters stay in a box."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from torchfv.model.expressions.expression import OPERATIONS, TRUE, Expression, conjuncts
from torchfv.model.expressions.functions import FUNCTIONS
from torchfv.model.expressions.trees import fold

Span = tuple[float, float]
"""The least and the greatest value."""

ANY: Span = (-math.inf, math.inf)
"""Nothing is known: the value may even be NaN."""

FAR = 1e12
"""Stands for infinity as the end of a counter, so that a polynomial in the counters is known to be finite."""


class Box:
    """The states in which each counter lies between two ends.

    Args:
        low: the least value of each counter, or -inf.
        high: the greatest, or inf.
    """

    def __init__(self, low: Sequence[float], high: Sequence[float]) -> None:
        self.sides: list[Span] = list(zip(low, high, strict=True))
        self._implied: dict[Expression, dict[int, Span]] = {}

    def side(self, index: int, given: Expression = TRUE) -> Span:
        """The ends of a counter where the condition `given` holds."""
        low, high = self.sides[index]
        for condition in conjuncts(given):
            if condition.counters >> index & 1:
                least, most = self._implications(condition).get(index, ANY)
                low, high = max(low, least), min(high, most)
        return low, high

    def span(self, expression: Expression, given: Expression = TRUE) -> Span:
        """Ends that `expression` keeps within where `given` holds: two finite ones, or `ANY`."""

        def step(node: Expression, args: list[Span]) -> Span:
            if node.op == "counter":
                low, high = self.side(node.value, given)
                return (-FAR if low == -math.inf else low), (FAR if high == math.inf else high)
            span = _combine(node, args)
            return span if math.isfinite(span[0]) and math.isfinite(span[1]) else ANY

        with np.errstate(all="ignore"):
            return fold([expression], step)[0]

    def _implications(self, condition: Expression) -> dict[int, Span]:
        """The ends that a comparison of a weighted sum sets on each of its counters."""
        if condition not in self._implied:
            found = self._implied[condition] = {}
            if condition.op == "within" and (form := condition.args[0].linear) is not None:
                low, high = condition.value
                for sign, bound in ((1, high), (-1, -low)):
                    weights = {index: sign * weight for index, weight in form.weights.items()}
                    for index, (least, most) in self._at_most(weights, bound).items():
                        before = found.get(index, ANY)
                        found[index] = max(before[0], least), min(before[1], most)
        return self._implied[condition]

    def _at_most(self, weights: dict[int, float], bound: float) -> dict[int, Span]:
        least = {index: weight * self.sides[index][weight < 0] for index, weight in weights.items()}
        endless = [index for index, value in least.items() if math.isinf(value)]
        if math.isinf(bound) or len(endless) > 1:
            return {}
        room, ends = bound - sum(value for value in least.values() if math.isfinite(value)), {}
        for index in endless or weights:
            reach = float(np.floor((room + (0 if endless else least[index])) / abs(weights[index])))
            ends[index] = (-math.inf, reach) if weights[index] > 0 else (-reach, math.inf)
        return ends


def _combine(node: Expression, args: list[Span]) -> Span:
    if node.op == "number":
        return node.value, node.value
    if node.op == "within":
        (least, most), (low, high) = args[0], node.value
        always, never = args[0] != ANY and low <= least and most <= high, most < low or least > high
        return float(always), float(not never)
    if node.op == "output":
        return 0.0, 1.0
    if not args or ANY in args:
        return ANY
    (low, high), last = args[0], args[-1]
    if node.op == "where":
        return min(args[1][0], last[0]), max(args[1][1], last[1])
    if node.op == "abs" or (node.op == "mul" and node.args[0] is node.args[1]):
        sizes = max(low, -high, 0.0), max(-low, high)
        return sizes if node.op == "abs" else (sizes[0] * sizes[0], sizes[1] * sizes[1])
    if (node.op == "div" and last[0] <= 0 <= last[1]) or (node.op == "pow" and low < 0):
        return ANY
    if node.op in FUNCTIONS and not FUNCTIONS[node.op].rises:
        return ANY
    # What is left is monotone in each argument, so its extremes lie at the corners.
    corners = product(*args) if node.op in ("mul", "div", "pow") else zip(*args, strict=True)
    values = [float(OPERATIONS[node.op](*corner)) for corner in corners]
    return ANY if any(map(math.isnan, values)) else (min(values), max(values))
