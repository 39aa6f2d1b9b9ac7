"""Expression trees over the counters, and the functions that build them.

Equal trees are one object, so they compare and hash by identity and share their subtrees. Every value is a
float, with 1 for true and 0 for false. As in IEEE arithmetic, 1 / 0 is infinite and 0 / 0 is NaN, and a
comparison with NaN is false. The builders fold constants, and restate what they can in a few operations.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, ClassVar, TypeAlias

import numpy as np

from torchfv.model.expressions.functions import FUNCTIONS
from torchfv.model.expressions.linear import LinearForm

Operand: TypeAlias = "Expression | float"

OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": lambda *terms: reduce(np.add, terms),
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    **{name: getattr(np, name) for name in FUNCTIONS},
    "and": lambda *conditions: reduce(np.minimum, conditions),
    "or": lambda *conditions: reduce(np.maximum, conditions),
    "where": np.where,
    "parameter": lambda definition: definition,
}
"""What each inner node computes from its arguments. The only other one is `within`."""

_MAX_MULTIPLIED_POWER = 16
"""Whole powers up to this are products, which are vectorised and give the same bits on every backend."""


class Expression:
    """One node of a tree. Build it with the functions of this module, or with `+ - * / // % **`.

    Attributes:
        op: a key of `OPERATIONS`, `within`, or one of the leaves `number`, `counter`, `output` and `term`.
        args: the nodes below it.
        value: a number's value, the index of another leaf or of a parameter, or the two ends of `within`.
        counters, outputs, parameters: bit masks of those that it reads.
        depth: the levels below it.
        whole: whether every finite value that it takes is a whole number.
        boolean: whether it is always 0 or 1.
        linear: its form as a weighted sum of counters, if it has one.
    """

    __slots__ = (
        *("op", "args", "value", "counters", "outputs", "parameters"),
        *("depth", "whole", "boolean", "linear", "__weakref__"),
    )
    _known: ClassVar[weakref.WeakValueDictionary[tuple, Expression]] = weakref.WeakValueDictionary()

    op: str
    args: tuple[Expression, ...]
    value: Any
    counters: int
    outputs: int
    parameters: int
    depth: int
    whole: bool
    boolean: bool
    linear: LinearForm | None

    def __new__(cls, op: str, args: tuple[Expression, ...] = (), value: Any = None) -> Expression:
        if (known := cls._known.get((op, args, value))) is not None:
            return known
        self = super().__new__(cls)
        self.op, self.args, self.value = op, args, value
        self.counters = 1 << value if op == "counter" else 0
        self.outputs = 1 << value if op == "output" else 0
        self.parameters = 1 << value if op == "parameter" else 0
        for arg in args:
            self.counters |= arg.counters
            self.outputs |= arg.outputs
            self.parameters |= arg.parameters
        self.depth = 1 + max((arg.depth for arg in args), default=-1)
        self.boolean = op in ("within", "and", "or") or (op == "number" and value in (0, 1))
        self.whole, self.linear = _is_whole(self), _linear_form(self)
        return cls._known.setdefault((op, args, value), self)

    def __reduce__(self) -> tuple:
        return Expression, (self.op, self.args, self.value)

    def __repr__(self) -> str:
        parts = [*map(repr, self.args), *([] if self.value is None else [repr(self.value)])]
        return repr(self.value) if self.op == "number" else f"{self.op}({', '.join(parts)})"

    @property
    def constant(self) -> float | None:
        """Its value if it is a plain number, and None otherwise."""
        return self.value if self.op == "number" else None

    def __add__(self, other: Operand) -> Expression:
        return total([*(self.args if self.op == "add" else [self]), other])

    def __radd__(self, other: float) -> Expression:
        return total([other, self])

    def __neg__(self) -> Expression:
        return multiply(-1, self)

    def __sub__(self, other: Operand) -> Expression:
        return self + -as_expression(other)

    def __rsub__(self, other: float) -> Expression:
        return total([other, -self])

    def __mul__(self, other: Operand) -> Expression:
        return multiply(self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Operand) -> Expression:
        return divide(self, other)

    def __floordiv__(self, other: Operand) -> Expression:
        return floor(self / other)

    def __mod__(self, other: Operand) -> Expression:
        return self - (self // other) * other

    def __pow__(self, other: Operand) -> Expression:
        return power(self, other)


def _is_whole(node: Expression) -> bool:
    if node.op == "number":
        return node.value.is_integer()
    if node.op in ("add", "mul", "min", "max", "abs", "where"):
        return all(arg.whole for arg in node.args)
    return node.boolean or node.op in ("counter", "floor")


def _linear_form(node: Expression) -> LinearForm | None:
    if node.op == "number":
        return LinearForm({}, node.value) if math.isfinite(node.value) else None
    if node.op == "counter":
        return LinearForm({node.value: 1.0}, 0.0)
    forms = [arg.linear for arg in node.args if arg.linear is not None]
    if len(forms) < len(node.args):
        return None
    if node.op == "add":
        return LinearForm.sum(forms)
    if node.op == "mul" and not forms[0].weights:
        return forms[1].times(forms[0].constant)
    if node.op == "div" and not forms[1].weights and forms[1].constant:
        return forms[0].times(1 / forms[1].constant)
    return None


def number(value: float) -> Expression:
    """A constant."""
    return Expression("number", (), math.nan if math.isnan(value) else float(value) + 0.0)


ZERO = FALSE = number(0)
ONE = TRUE = number(1)


def as_expression(value: Operand) -> Expression:
    """`value` itself, or the constant that it stands for."""
    return value if isinstance(value, Expression) else number(value)


def counter(index: int) -> Expression:
    """The value of a counter."""
    return Expression("counter", (), index)


def output(index: int) -> Expression:
    """A column of the policy: the probability of accepting an event, or of taking an option."""
    return Expression("output", (), index)


def term(index: int) -> Expression:
    """In the formula of a measure, one of the long-run averages that it is made of."""
    return Expression("term", (), index)


def parameter(index: int, definition: Operand) -> Expression:
    """A value that equals `definition`, and stays in the tree so that derivatives can be taken in it."""
    return Expression("parameter", (as_expression(definition),), index)


def apply(op: str, *operands: Operand) -> Expression:
    """One of `OPERATIONS`, such as `exp` or `min`, folded if all its arguments are constants."""
    args = tuple(map(as_expression, operands))
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(float(OPERATIONS[op](*(arg.value for arg in args))))
    return Expression(op, args)


def total(terms: Iterable[Operand]) -> Expression:
    """The sum of `terms`, added from left to right."""
    kept = [node for node in map(as_expression, terms) if node is not ZERO]
    if len(kept) < 2:
        return kept[0] if kept else ZERO
    first, second, *rest = kept
    if (
        first is ONE
        and not rest
        and second.op == "mul"
        and second.args[0].constant == -1
        and second.args[1].boolean
    ):
        return negation(second.args[1])
    return _collected(kept) if all(node.whole for node in kept) else apply("add", *kept)


def _collected(terms: list[Expression]) -> Expression:
    """A sum of whole numbers needs no rounding, so its like terms may be gathered: x + (y - x) is y."""
    parts = [part for node in terms for part in (node.args if node.op == "add" else [node])]
    others: dict[Expression, float] = {}
    for part in parts:
        if part.linear is None:
            scaled = part.op == "mul" and part.args[0].op == "number"
            weight, node = (part.args[0].value, part.args[1]) if scaled else (1.0, part)
            others[node] = others.get(node, 0.0) + weight
    linear = from_linear(LinearForm.sum(part.linear for part in parts if part.linear is not None))
    kept = [*(linear.args if linear.op == "add" else [linear]), *map(multiply, others.values(), others)]
    kept = [node for node in kept if node is not ZERO] or [ZERO]
    return Expression("add", tuple(kept)) if len(kept) > 1 else kept[0]


def from_linear(form: LinearForm) -> Expression:
    """The one tree that stands for a weighted sum of counters."""
    terms = [multiply(weight, counter(index)) for index, weight in sorted(form.weights.items())]
    terms += [number(form.constant)] * bool(form.constant or not terms)
    return Expression("add", tuple(terms)) if len(terms) > 1 else terms[0]


def multiply(left: Operand, right: Operand) -> Expression:
    """A product. A constant factor comes first, and a factor of zero makes it zero."""
    a, b = as_expression(left), as_expression(right)
    if b.op == "number":
        a, b = b, a
    if a is ZERO and b.op != "number":
        return ZERO
    return b if a is ONE else apply("mul", a, b)


def divide(left: Operand, right: Operand) -> Expression:
    """A quotient."""
    a, b = as_expression(left), as_expression(right)
    return a if b is ONE else apply("div", a, b)


def power(base: Operand, exponent: Operand) -> Expression:
    """`base ** exponent`."""
    a, b = as_expression(base), as_expression(exponent)
    if a.op == "number" or b.constant not in range(_MAX_MULTIPLIED_POWER + 1):
        return apply("pow", a, b)
    if b is ZERO:
        return ONE
    half = power(a, b.value // 2)
    return half * half * a if b.value % 2 else half * half


def minimum(*operands: Operand) -> Expression:
    """The least of `operands`."""
    return reduce(lambda a, b: apply("min", a, b), map(as_expression, operands))


def maximum(*operands: Operand) -> Expression:
    """The greatest of `operands`."""
    return reduce(lambda a, b: apply("max", a, b), map(as_expression, operands))


def floor(operand: Operand) -> Expression:
    """The greatest whole number that is not above `operand`."""
    node = as_expression(operand)
    return node if node.whole else apply("floor", node)


def ceil(operand: Operand) -> Expression:
    """The least whole number that is not below `operand`."""
    return -floor(-as_expression(operand))


def within(operand: Operand, low: float = -math.inf, high: float = math.inf) -> Expression:
    """Whether `low <= operand <= high`. Every comparison is stated in this form.

    A weighted sum of counters is restated in whole numbers where it can be, so that 3 x 0.1 fits in 0.3.
    """
    node = as_expression(operand)
    if node.linear is not None and node.linear.weights:
        form, low, high = node.linear.restated(low, high)
        node = from_linear(form)
    elif node.linear is not None:
        node = number(node.linear.constant)
    if node.op == "number" or low > high:
        return number(low <= high and low <= node.value <= high)
    return Expression("within", (node,), (float(low), float(high)))


def compare(relation: str, left: Operand, right: Operand) -> Expression:
    """Whether `left` stands in `relation` to `right`: one of `< <= > >= == !=`."""
    a, b = as_expression(left), as_expression(right)
    if relation == "!=":
        return negation(compare("==", a, b))
    if a.op == "number" and b.op != "number":
        return compare(relation.translate(str.maketrans("<>", "><")), b, a)
    gap, bound = (a, b.value) if b.op == "number" else (a - b, 0.0)
    if math.isnan(bound):
        return FALSE
    if relation in ("<", ">") and gap.linear is not None:
        return negation(compare(">=" if relation == "<" else "<=", gap, bound))
    ends = {
        "<": (-math.inf, math.nextafter(bound, -math.inf)),
        "<=": (-math.inf, bound),
        "==": (bound, bound),
        ">=": (bound, math.inf),
        ">": (math.nextafter(bound, math.inf), math.inf),
    }
    return within(gap, *ends[relation])


def truth(operand: Operand) -> Expression:
    """Whether `operand` is anything but zero."""
    node = as_expression(operand)
    return node if node.boolean else negation(within(node, 0, 0))


def negation(operand: Operand) -> Expression:
    """Whether `operand` is zero."""
    node = as_expression(operand)
    if node.op == "within":
        (inner,), (low, high) = node.args, node.value
        if inner.boolean and low == high == 0:
            return inner
        if inner.whole and inner.linear is not None and math.isinf(low) != math.isinf(high):
            if math.isinf(high):
                return within(inner, high=math.ceil(low) - 1)
            return within(inner, low=math.floor(high) + 1)
    return within(node, 0, 0)


def all_of(conditions: Iterable[Operand]) -> Expression:
    """Whether every one of `conditions` holds."""
    return _join("and", conditions, TRUE, FALSE)


def any_of(conditions: Iterable[Operand]) -> Expression:
    """Whether at least one of `conditions` holds."""
    return _join("or", conditions, FALSE, TRUE)


def _join(op: str, conditions: Iterable[Operand], neutral: Expression, decisive: Expression) -> Expression:
    parts = dict.fromkeys(
        part for node in map(truth, conditions) for part in (node.args if node.op == op else [node])
    )
    parts.pop(neutral, None)
    if decisive in parts:
        return decisive
    return Expression(op, tuple(parts)) if len(parts) > 1 else next(iter(parts), neutral)


def conjuncts(condition: Expression) -> tuple[Expression, ...]:
    """The conditions that must all hold for `condition` to."""
    return condition.args if condition.op == "and" else () if condition is TRUE else (condition,)


def where(condition: Operand, then: Operand, otherwise: Operand = 0.0) -> Expression:
    """`then if condition else otherwise`. The arm that is not taken may be infinite or NaN."""
    test, a, b = truth(condition), as_expression(then), as_expression(otherwise)
    if test.op == "number" or a is b:
        return b if test is FALSE else a
    if a.boolean and b.boolean:
        return any_of([all_of([test, a]), all_of([negation(test), b])])
    return Expression("where", (test, a, b))


def rebuild(node: Expression, args: list[Expression]) -> Expression:
    """The operation of `node` on other arguments, simplified as the builders would."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    if node.op == "within":
        return within(args[0], *node.value)
    if node.op == "parameter":
        return parameter(node.value, args[0])
    if node.op in _OF_MANY:
        return _OF_MANY[node.op](args)
    return _OF_FEW[node.op](*args) if node.op in _OF_FEW else apply(node.op, *args)


_OF_MANY: Mapping[str, Callable[..., Expression]] = {"add": total, "and": all_of, "or": any_of}
_OF_FEW: Mapping[str, Callable[..., Expression]] = {
    "mul": multiply,
    "div": divide,
    "pow": power,
    "floor": floor,
    "where": where,
}
