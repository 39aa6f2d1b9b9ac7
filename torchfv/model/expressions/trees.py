"""What is done with whole expression trees: evaluating, substituting and differentiating."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from torchfv.arrays import Bools, Floats
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import ONE, ZERO, Expression
from torchfv.model.expressions.functions import FUNCTIONS

Result = TypeVar("Result")

_CELLS = 2**22
"""Nodes times particles evaluated at once, which keeps the values in between to 32 MB."""


def nodes(roots: Iterable[Expression]) -> list[Expression]:
    """Every node of the trees once, each after its arguments."""
    order: dict[Expression, None] = {}
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, ready = stack.pop()
        if ready or not node.args:
            order[node] = None
        elif node not in order:
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return list(order)


def fold(roots: Sequence[Expression], step: Callable[[Expression, list[Result]], Result]) -> list[Result]:
    """For each root, `step` of the node and of the results for its arguments."""
    results: dict[Expression, Result] = {}
    for node in nodes(roots):
        results[node] = step(node, [results[arg] for arg in node.args])
    return [results[root] for root in roots]


def substitute(roots: Sequence[Expression], values: Mapping[Expression, Expression]) -> list[Expression]:
    """The trees with `values` in place of those nodes."""
    if not values:
        return list(roots)
    return fold(roots, lambda node, args: values[node] if node in values else ex.rebuild(node, args))


def without_parameters(roots: Sequence[Expression]) -> list[Expression]:
    """The trees with each parameter folded into a number."""
    if not any(root.parameters for root in roots):
        return list(roots)
    return fold(roots, lambda node, args: args[0] if node.op == "parameter" else ex.rebuild(node, args))


def derivatives(roots: Sequence[Expression], op: str, index: int) -> list[Expression]:
    """The derivative of each tree in the `parameter`, `output` or `term` of that index."""

    def step(node: Expression, slopes: list[Expression]) -> Expression:
        if node.op == op and node.value == index:
            return ONE
        return ZERO if all(slope is ZERO for slope in slopes) else _chain_rule(node, slopes)

    return fold(roots, step)


def _chain_rule(node: Expression, slopes: list[Expression]) -> Expression:
    a, b, da, db = node.args[0], node.args[-1], slopes[0], slopes[-1]
    match node.op:
        case "add" | "parameter":
            return ex.total(slopes)
        case "mul":
            return ex.total([da * b, a * db])
        case "div":
            return ex.total([da, -(node * db)]) / b
        case "pow":
            in_exponent = ex.where(node, node * ex.apply("log", a))
            return ex.total([da * (b * ex.power(a, b - 1)), db * in_exponent])
        case "min" | "max":
            return ex.where(ex.compare("<=" if node.op == "min" else ">=", a, b), da, db)
        case name if name in FUNCTIONS:
            return FUNCTIONS[name].slope(ex, a, node, da)
        case "where":
            return ex.where(a, *slopes[1:])
    return ZERO


def members(mask: int, size: int) -> Bools:
    """`[size]`: the bits of a mask such as `Expression.counters`."""
    packed = np.frombuffer(mask.to_bytes(size // 8 + 1, "little"), np.uint8)
    return np.unpackbits(packed, count=size, bitorder="little").astype(bool)


class Evaluator:
    """Computes some expressions in a batch of states, with NumPy.

    Args:
        roots: the expressions. Terms are read from the rows of the states, as counters are.
    """

    def __init__(self, roots: Sequence[Expression]) -> None:
        order = nodes(roots)
        place = {node: index for index, node in enumerate(order)}
        self._roots = [place[root] for root in roots]
        self._constants = [node.constant for node in order]
        self._inputs = [
            (place[node], node.op == "output", node.value)
            for node in order
            if node.op in ("counter", "output", "term")
        ]
        self._steps = [
            (place[node], _operation(node), [place[arg] for arg in node.args]) for node in order if node.args
        ]

    def __call__(self, states: Floats, outputs: Floats | None = None) -> Floats:
        """`[root, particle]`, given `states` `[counter, particle]` and `outputs` `[column, particle]`."""
        results = np.empty((len(self._roots), states.shape[1]))
        width = max(_CELLS // (len(self._steps) + 1), 1)
        with np.errstate(all="ignore"):
            for first in range(0, states.shape[1], width):
                part, values = slice(first, first + width), list[Any](self._constants)
                for place, is_output, row in self._inputs:
                    values[place] = (outputs if is_output and outputs is not None else states)[row, part]
                for place, operation, args in self._steps:
                    values[place] = operation(*[values[arg] for arg in args])
                for row, place in enumerate(self._roots):
                    results[row, part] = values[place]
        return results


def _operation(node: Expression) -> Callable[..., Any]:
    return partial(_within, *node.value) if node.op == "within" else ex.OPERATIONS[node.op]


def _within(low: float, high: float, values: Floats) -> Floats:
    return np.logical_and(values >= low, values <= high).astype(float)
