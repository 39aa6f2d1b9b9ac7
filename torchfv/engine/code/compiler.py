"""Compiles expression trees into instructions."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from torchfv.engine.code import program as pg
from torchfv.engine.code.program import ONE, STATE, Writer
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import Expression
from torchfv.model.expressions.spans import ANY, Box
from torchfv.model.expressions.trees import nodes

_DIRECT = {"div": pg.DIVIDE, "pow": pg.POWER, "min": pg.MIN, "max": pg.MAX, **pg.UNARY._asdict()}
_DEEP = 60
"""Deeper trees are compiled from the bottom up, so that Python's limit on recursion is not met."""
_FAN = 4
"""The terms under a node of a long sum: two lines."""


class Range(NamedTuple):
    """The condition `low <= value <= high`."""

    value: Expression
    low: float
    high: float


class Product(NamedTuple):
    """`scale` times the `factors` where all the `gates` hold, and zero elsewhere."""

    scale: float = 1.0
    factors: tuple[Expression, ...] = ()
    gates: tuple[Range, ...] = ()

    def times(self, other: Product) -> Product:
        gates = {gate.value: gate for gate in self.gates}
        for value, low, high in other.gates:
            known = gates.get(value, Range(value, low, high))
            gates[value] = Range(value, max(low, known.low), min(high, known.high))
        return Product(self.scale * other.scale, self.factors + other.factors, tuple(gates.values()))


class Compiler(Writer):
    """Computes each subtree once.

    `row` rounds exactly as NumPy does, since a comparison or a floor may follow. `scaled` and `terms` are
    for rates and tallies, which are finite and only ever summed: they move constants about to save passes.

    Args:
        height: the rows that are taken already.
        box: holds all the states, and so tells which subtrees are finite.
    """

    def __init__(self, height: int, box: Box) -> None:
        super().__init__(height)
        self._box = box
        self.known: dict[Expression, int] = {ex.ONE: ONE}
        """The rows that hold expressions. The caller enters those of any leaves but counters and numbers."""
        self._products: dict[tuple, tuple[int, float]] = {((), ()): (ONE, 1.0)}

    def row(self, node: Expression) -> int:
        """Return a row that holds `node`."""
        if node.op == "counter":
            return STATE + node.value
        if node not in self.known:
            for part in nodes([node])[:-1] if node.depth > _DEEP else ():
                if part.depth >= _DEEP // 2 and part not in self.known:
                    self.known[part] = self._compute(part)
            self.known[node] = self._compute(node)
        return self.known[node]

    def terms(self, node: Expression) -> Iterator[tuple[int, float]]:
        """Rows and their weights, whose sum is `node`. No subtraction is left to be done on totals."""
        return map(self._product_row, self._expand(self._product(node)))

    def scaled(self, node: Expression, into: int) -> None:
        """Fill the row `into` with `node`."""
        row, scale = self._product_row(self._product(node), into)
        if row != into:
            self.combine(into, [(row, scale)])

    def _compute(self, node: Expression) -> int:
        a, b = (node.args[0], node.args[-1]) if node.args else (node, node)
        match node.op:
            case "number":
                return self.new(pg.FILL, p=node.value)
            case "add" if all(arg.whole for arg in node.args):
                return self._whole_sum([self._exact_term(arg) for arg in node.args])
            case "add":
                return self.sum([self._exact_term(arg) for arg in node.args])
            case "mul" if a.op == "number":
                return self.sum([(self.row(b), a.value)])
            case "mul":
                return self.new(pg.MULTIPLY, self.row(a), self.row(b), 1.0)
            case "min" if b.op == "number" and not math.isnan(b.value):
                return self.new(pg.SERVE, self.row(a), p=1.0, q=b.value)
            case "within" | "and":
                return self._gated(ONE, _gates(node))
            case "or":
                holding = self._whole_sum([(self.row(arg), 1.0) for arg in node.args])
                return self.new(pg.GATE, holding, ONE, 1, math.inf, 1)
            case "where" if b is ex.ZERO and self._box.span(node.args[1]) != ANY:
                return self._gated(self.row(node.args[1]), _gates(a))
            case "where":
                test, then = self.row(a), self.row(node.args[1])
                row = self.sum([self._exact_term(b)])
                self.emit(pg.CHOOSE, row, test, then)
                return row
        return self.new(_DIRECT[node.op], self.row(a), self.row(b))

    def _whole_sum(self, terms: list[tuple[int, float]]) -> int:
        """Whole numbers add up alike in any order. In a tree, a term that changes makes few lines stale."""
        while len(terms) > 2 * _FAN:
            terms = [(self.sum(terms[first : first + _FAN]), 1.0) for first in range(0, len(terms), _FAN)]
        return self.sum(terms)

    def _exact_term(self, node: Expression) -> tuple[int, float]:
        """A row and a weight whose product needs no rounding, so that it may be fused with a sum."""
        if node.op == "number":
            return ONE, node.value
        if node.op == "mul" and node.args[0].op == "number" and (node.whole or node.args[0].value == -1):
            return self.row(node.args[1]), node.args[0].value
        return self.row(node), 1.0

    def _gated(self, row: int, gates: tuple[Range, ...]) -> int:
        for value, low, high in gates:
            row = self.new(pg.GATE, self.row(value), row, low, high, 1.0)
        return row

    def _product(self, node: Expression) -> Product:
        if node.op == "number":
            return Product(node.value)
        if node.boolean:
            return Product(gates=_gates(node))
        if node.depth > _DEEP:
            return Product(factors=(node,))
        if node.op == "mul":
            return self._product(node.args[0]).times(self._product(node.args[1]))
        if node.op == "div" and node.args[1].constant:
            return self._product(node.args[0]).times(Product(1 / node.args[1].value))
        if node.op == "where" and node.args[2] is ex.ZERO and self._box.span(node.args[1]) != ANY:
            return Product(gates=_gates(node.args[0])).times(self._product(node.args[1]))
        return Product(factors=(node,))

    def _expand(self, product: Product) -> Iterator[Product]:
        """Split a bare sum, whose terms are often rows already, and multiply out one with an exponential."""
        bare = len(product.factors) == 1 and not product.gates
        for index, factor in enumerate(product.factors):
            if factor.op == "add" and (bare or any(arg.op == "exp" for arg in factor.args)):
                parts = [self._product(arg) for arg in factor.args]
                if all(part.scale > 0 for part in parts):
                    rest = product._replace(factors=product.factors[:index] + product.factors[index + 1 :])
                    for part in parts:
                        yield from self._expand(rest.times(part))
                    return
        yield product

    def _product_row(self, product: Product, into: int | None = None) -> tuple[int, float]:
        """A row and a weight whose product it is. If a pass is needed, it fills `into`, at a weight of 1."""
        scale, factors, gates = product
        if not scale:
            return ONE, 0.0
        if (factors, gates) not in self._products:
            self._products[factors, gates] = self._last_pass(
                product if into else product._replace(scale=1), into
            )
        row, held = self._products[factors, gates]
        return row, scale / held

    def _last_pass(self, product: Product, into: int | None) -> tuple[int, float]:
        """Return a row, and the multiple of the factors and the gates that it holds."""
        scale, factors, gates = product
        if factors and (growth := _growth(factors[-1])) and (gates or len(factors) > 1) and not into:
            row, weight = self._product_row(Product(1.0, factors[:-1], gates))
            return self.new(pg.GROW, STATE + growth[0], row, *growth[1:]), 1 / weight
        if gates:
            (value, low, high) = gates[-1]
            (row, weight) = self._product_row(Product(1.0, factors, gates[:-1]))
            return self.new(pg.GATE, self.row(value), row, low, high, scale * weight, into), scale
        last = factors[-1]
        if len(factors) > 1:
            row, weight = self._product_row(Product(1.0, factors[:-1]))
            return self.new(pg.MULTIPLY, row, self.row(last), scale * weight, into=into), scale
        if last.op == "min" and last.args[1].op == "number" and last not in self.known:
            return self.new(pg.SERVE, self.row(last.args[0]), p=scale, q=last.args[1].value, into=into), scale
        return self.row(last), 1.0


def _gates(condition: Expression) -> tuple[Range, ...]:
    product = Product()
    for part in ex.conjuncts(condition):
        gate = Range(part.args[0], *part.value) if part.op == "within" else Range(part, 1.0, 1.0)
        product = product.times(Product(gates=(gate,)))
    return product.gates


def _growth(node: Expression) -> tuple[int, float, float, float] | None:
    """The counter, p, q and r if `node` is exp(min(p * counter + q, r)), the usual form of a growing cost."""
    if node.op != "exp":
        return None
    exponent, cap = node.args[0], math.inf
    if exponent.op == "min" and exponent.args[1].op == "number":
        exponent, cap = exponent.args[0], exponent.args[1].value
    if exponent.linear is None or len(exponent.linear.weights) != 1:
        return None
    ((index, slope),) = exponent.linear.weights.items()
    return index, slope, exponent.linear.constant, cap
