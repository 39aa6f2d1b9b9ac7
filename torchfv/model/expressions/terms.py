"""Reads a cost, a target or a measure as a sum of terms, and each term's condition as a tree of gates.

A term is an amount that accrues where a condition holds. There is one for each part of a sum, and one for
each branch of an `or` or a `max`, so terms may overlap: their sum is at least the size of the expression.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import FALSE, ONE, TRUE, ZERO, Expression
from torchfv.model.expressions.spans import Box

_MOST_PRODUCTS = 2**14
"""A product of sums is multiplied out up to this many terms, which is more than can be estimated."""
_DEEPEST = 40
"""Deeper trees are left whole, so that Python's limit on recursion is not met."""


class Term(NamedTuple):
    """`amount` per unit time, where `condition` holds."""

    condition: Expression
    amount: Expression


@dataclass(frozen=True)
class Gate:
    """Holds if the `weights` of its `parts` that hold add up to `least`.

    A part is a gate, or a *gap*: an expression that holds where it is zero or less.
    """

    parts: tuple[Gate | Expression, ...]
    weights: tuple[float, ...]
    least: float

    @classmethod
    def of(cls, parts: list[Gate | Expression], every: bool) -> Gate | Expression:
        """An `and` of the `parts` if `every` one must hold, and otherwise an `or`."""
        if (_NEVER if every else _ALWAYS) in parts:
            return _NEVER if every else _ALWAYS
        kept = [part for part in parts if part is not (_ALWAYS if every else _NEVER)]
        if len(kept) < 2:
            return kept[0] if kept else _ALWAYS if every else _NEVER
        return cls(tuple(kept), (1.0,) * len(kept), len(kept) if every else 1.0)

    @property
    def kind(self) -> str:
        """`and`, `or`, or `vote` for k out of n."""
        if self.least <= min(self.weights):
            return "or"
        return "and" if self.least > sum(self.weights) - min(self.weights) else "vote"


_ALWAYS, _NEVER = ZERO, ONE


def terms_of(expression: Expression, box: Box) -> list[Term]:
    """The terms of `expression`, less those that can hold nowhere in `box`."""
    split = [
        Term(branch, term.amount) for term in _terms(expression, 0) for branch in _branches(term.condition)
    ]
    return [term for term in split if gate_of(term.condition, box) is not _NEVER]


def _terms(node: Expression, depth: int) -> list[Term]:
    if node is ZERO:
        return []
    if node.outputs == 0 and node.boolean:
        return [Term(node, ONE)]
    if depth < _DEEPEST and node.op == "add" and not any(_is_negated(arg) for arg in node.args):
        return [term for arg in node.args for term in _terms(arg, depth + 1)]
    if depth < _DEEPEST and node.op == "where" and not node.args[0].outputs:
        arms = zip((node.args[0], ex.negation(node.args[0])), node.args[1:], strict=True)
        return [Term(ex.all_of([test, c]), a) for test, arm in arms for c, a in _terms(arm, depth + 1)]
    if depth < _DEEPEST and node.op in ("mul", "div"):
        left = _terms(node.args[0], depth + 1)
        right = _terms(node.args[1], depth + 1) if node.op == "mul" else [Term(TRUE, ONE / node.args[1])]
        if len(left) * len(right) <= _MOST_PRODUCTS:
            return [Term(ex.all_of([c, d]), a * b) for c, a in left for d, b in right]
    if node.whole and node.counters and not node.outputs:
        return [Term(ex.any_of([ex.within(node, low=1), ex.within(node, high=-1)]), node)]
    if node.op == "max" and ZERO in node.args and not node.outputs:
        return [Term(ex.compare(">", node.args[node.args[0] is ZERO], 0), node)]
    return [Term(TRUE, node)]


def _is_negated(node: Expression) -> bool:
    """The parts of a difference are no terms: they may cancel."""
    return ((node.args[0] if node.op == "mul" else node).constant or 0) < 0


def _branches(condition: Expression) -> list[Expression]:
    """The conditions of which one must hold."""
    if condition.op == "or":
        return [branch for arg in condition.args for branch in _branches(arg)]
    if condition.op == "within" and condition.depth < _DEEPEST:
        (inner,), (low, high) = condition.args, condition.value
        if (inner.op, high) == ("max", math.inf) or (inner.op, low) == ("min", -math.inf):
            return [branch for arg in inner.args for branch in _branches(ex.within(arg, low, high))]
        if inner.op == "and" and low == high == 0:
            return [branch for arg in inner.args for branch in _branches(ex.negation(arg))]
    return [] if condition is FALSE else [condition]


def gate_of(condition: Expression, box: Box, holds: bool = True, depth: int = 0) -> Gate | Expression:
    """The tree for `condition`, or for its negation, without the parts that `box` settles."""
    if depth < _DEEPEST and condition.op in ("and", "or"):
        parts = [gate_of(arg, box, holds, depth + 1) for arg in condition.args]
        return Gate.of(parts, (condition.op == "and") == holds)
    inner, (low, high) = (
        (condition.args[0], condition.value) if condition.op == "within" else (condition, (1, 1))
    )
    if inner is not condition and inner.boolean and (low <= 0 <= high) != (low <= 1 <= high):
        return gate_of(inner, box, holds == (low <= 1 <= high), depth + 1)
    if not holds:
        low, high = _beyond(inner, high, 1), _beyond(inner, low, -1)
    ends = [(sign, bound) for sign, bound in ((1, low), (-1, -high)) if math.isfinite(bound)]
    return Gate.of([_at_least(inner, sign, bound, box, depth + 1) for sign, bound in ends], holds)


def _beyond(node: Expression, bound: float, way: int) -> float:
    """The first value of `node` past `bound`."""
    if math.isinf(bound):
        return bound
    return way * (math.floor(way * bound) + 1) if node.whole else math.nextafter(bound, way * math.inf)


def _at_least(node: Expression, sign: int, bound: float, box: Box, depth: int) -> Gate | Expression:
    """The tree for `sign * node >= bound`."""
    bound = math.ceil(bound) if node.whole else bound
    least, most = sorted(sign * end for end in box.span(node))
    if least >= bound or most < bound:
        return _ALWAYS if least >= bound else _NEVER
    if depth < _DEEPEST and node.op in ("max", "min", "abs"):
        args = (node.args[0], -node.args[0]) if node.op == "abs" else node.args
        parts = [_at_least(arg, sign, bound, box, depth + 1) for arg in args]
        return Gate.of(parts, (node.op == "min") == (sign > 0))
    if depth < _DEEPEST and node.linear is None and (vote := _vote(node, sign, bound, box, depth)):
        return vote
    return bound - sign * node


def _vote(node: Expression, sign: int, bound: float, box: Box, depth: int) -> Gate | Expression | None:
    """The same as a gate, if `node` is a sum of parts that each take two values."""
    parts, weights = [], []
    for arg in node.args if node.op == "add" else [node]:
        scaled = arg.op == "mul" and arg.args[0].op == "number"
        weight, flag = (sign * arg.args[0].value, arg.args[1]) if scaled else (sign, arg)
        if flag.op == "number":
            bound -= weight * flag.value
            continue
        if flag.op == "where" and None not in (ends := [arm.constant for arm in flag.args[1:]]):
            yes, no = (weight * (end or 0.0) for end in ends)
            weight, bound, flag = yes - no, bound - no, flag.args[0]
        if (condition := _as_condition(flag, box)) is None:
            return None
        parts.append(gate_of(condition, box, weight > 0, depth))
        weights.append(abs(weight))
        bound -= min(weight, 0)
    return Gate(tuple(parts), tuple(weights), bound) if len(parts) > 1 else parts[0]


def _as_condition(flag: Expression, box: Box) -> Expression | None:
    """The condition under which `flag` is 1, if it is otherwise 0."""
    if flag.boolean:
        return flag
    if not flag.whole or box.span(flag) != (0, 1):
        return None
    factors = [_as_condition(arg, box) for arg in flag.args] if flag.op == "mul" else [None]
    known = [factor for factor in factors if factor is not None]
    return ex.all_of(known) if len(known) == len(factors) else ex.within(flag, low=1)
