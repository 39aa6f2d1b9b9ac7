"""Reads the text of an expression into a tree. Python's parser finds its structure, and nothing is run."""

from __future__ import annotations

import ast
import difflib
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial

from torchfv.errors import InputError
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import Expression
from torchfv.model.expressions.functions import FUNCTIONS
from torchfv.model.parts import Measure

MAX_LENGTH = 200_000
MAX_DEPTH = 40

_FUNCTIONS: dict[str, Callable[..., Expression]] = {
    "min": ex.minimum,
    "max": ex.maximum,
    **{name: partial(ex.apply, name) for name in FUNCTIONS},
    "floor": ex.floor,
    "ceil": ex.ceil,
}
_BINARY: dict[type, Callable[[Expression, Expression], Expression]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_RELATIONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_FLAGS = {"true": ex.TRUE, "True": ex.TRUE, "false": ex.FALSE, "False": ex.FALSE}
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)(?:[eE][-+]?[0-9]+)?)
    |(?P<word>(?:and|or|not|if|else)\b)
    |(?P<name>[^\W\d]\w*|"[^"]*"|'[^']*')
    |(?P<sign>[<>=!]=|[-+*/%<>(),\s])
    |.""",
    re.VERBOSE | re.DOTALL,
)
_HINTS = {
    "^": "write ** for a power",
    "=": "write == to compare",
    "&": "write `and`",
    "|": "write `or`",
    "!": "write `not`",
    "\N{EN DASH}": "write - for a minus",
    ".": "an expression has no attributes",
}


def parse(key: str, text: str, names: Mapping[str, Expression]) -> Expression:
    """Return the tree of `text`, in which `names` may be used. An error starts with `key`."""
    return names[text] if text in names else _Parser(key, text, names).read()


def parse_measure(
    name: str, text: str, names: Mapping[str, Expression], events: Mapping[str, int]
) -> Measure:
    """Return the measure that `text` states, in which `mean(EXPRESSION)` and `flow(EVENT)` may be used."""
    parser = _Parser(f"measures.{name}", text, names, events)
    formula = names[text] if text in names else parser.read()
    if not parser.terms:
        return Measure(name, ex.term(0), (formula,))
    if formula.counters:
        raise InputError(f"measures.{name}: beside a mean or a flow, a counter must stand inside mean(...)")
    return Measure(name, formula, tuple(parser.terms))


def suggestion(name: str, known: Collection[str]) -> str:
    """The known name that `name` is closest to, or else a list of them."""
    close = difflib.get_close_matches(name.lower(), known, n=1)
    if close:
        return f"did you mean {close[0]}?"
    return f"expected one of {', '.join(known):.200}" if known else "none is declared"


class _Parser:
    """Names and numbers are masked before Python sees the text, so that `lambda` and `in` are good names."""

    def __init__(
        self, key: str, text: str, names: Mapping[str, Expression], events: Mapping[str, int] | None = None
    ) -> None:
        self.key, self.names, self.events = key, names, events
        self.text = re.sub(r"\s", " ", text.replace("\N{MINUS SIGN}", "-")).strip()
        self.terms: dict[Expression | int, Expression] = {}

    def read(self) -> Expression:
        if len(self.text) > MAX_LENGTH:
            raise InputError(
                f"{self.key}: the expression is too long; the limit is {MAX_LENGTH:,} characters"
            )
        masked = _TOKEN.sub(self._mask, self.text)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(masked, mode="eval").body
        except SyntaxError as error:
            if "too many nested" in error.msg:
                raise self._too_deep(0) from None
            unclosed = masked.count("(") != masked.count(")")
            cause = "its brackets do not match" if unclosed else "is not a number or an expression"
            raise self._error(cause, (error.offset or len(masked) + 1) - 1) from None
        except (RecursionError, MemoryError):
            raise self._too_deep(0) from None
        return self._node(tree, 0)

    def _mask(self, token: re.Match[str]) -> str:
        if token.lastgroup is None:
            hint = _HINTS.get(token[0], "it has no meaning in an expression")
            raise self._error(f"{token[0]!r} is not allowed; {hint}", token.start())
        return "_" * len(token[0]) if token.lastgroup in ("number", "name") else token[0]

    def _node(self, node: ast.expr, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise self._too_deep(node.col_offset)
        below = partial(self._node, depth=depth + 1)
        match node:
            case ast.Name():
                return self._leaf(node)
            case ast.BinOp() if type(node.op) in _BINARY:
                return self._arithmetic(node, depth)
            case ast.UnaryOp(op=ast.Not()):
                return ex.negation(below(node.operand))
            case ast.UnaryOp():
                return -below(node.operand) if isinstance(node.op, ast.USub) else below(node.operand)
            case ast.Compare():
                sides = [below(side) for side in (node.left, *node.comparators)]
                relations = [_RELATIONS[type(relation)] for relation in node.ops]
                return ex.all_of(map(ex.compare, relations, sides, sides[1:]))
            case ast.BoolOp():
                # As in Python, the result is the operand that settles it, so `n or 1` is a number.
                *firsts, last = map(below, node.values)
                if isinstance(node.op, ast.And):
                    return ex.where(ex.all_of(firsts), last)
                if all(part.boolean for part in (*firsts, last)):
                    return ex.any_of([*firsts, last])
                return _first_true([*firsts, last])
            case ast.IfExp():
                return ex.where(below(node.test), below(node.body), below(node.orelse))
            case ast.Call(func=ast.Name(), keywords=[]):
                return self._call(node, depth)
            case ast.Tuple(elts=[_, *_]):
                raise self._error(
                    "a comma is not allowed here; write numbers with a decimal point", node.col_offset
                )
        raise self._error("is not a number or an expression", node.col_offset)

    def _arithmetic(self, node: ast.BinOp, depth: int) -> Expression:
        """A long sum leans to the left in Python's tree, which does not count as nesting."""
        chain, summing = [node], isinstance(node.op, ast.Add | ast.Sub)
        while (
            summing
            and isinstance(left := chain[-1].left, ast.BinOp)
            and isinstance(left.op, ast.Add | ast.Sub)
        ):
            chain.append(left)
        first = self._node(chain[-1].left, depth + 1)
        rest = [(type(link.op), self._node(link.right, depth + 1)) for link in reversed(chain)]
        if summing:
            return ex.total([first, *(part if sign is ast.Add else -part for sign, part in rest)])
        ((sign, second),) = rest
        value = _BINARY[sign](first, second)
        if (
            sign is ast.Pow
            and value.constant is not None
            and math.isinf(value.constant)
            and first is not ex.ZERO
        ):
            raise self._error("the power is too large", node.col_offset)
        return value

    def _leaf(self, node: ast.expr) -> Expression:
        word = self._source(node)
        if (token := _TOKEN.fullmatch(word)) is None:
            raise self._error("an operator is missing", node.col_offset)
        if token.lastgroup == "number":
            return ex.number(float(word.replace("_", "")))
        bare = word.strip("\"'")
        for name in (word if bare == word else f'"{bare}"', bare):
            if name in self.names:
                return self.names[name]
        if word in _FLAGS:
            return _FLAGS[word]
        if self.events is not None and bare in self.events:
            raise self._error(f"{bare!r:.60} is an event; write flow({word:.60})", node.col_offset)
        raise self._error(f"unknown name {bare!r:.60}; {suggestion(bare, self.names)}", node.col_offset)

    def _call(self, node: ast.Call, depth: int) -> Expression:
        name, count, events = self._source(node.func), len(node.args), self.events
        known = [*_FUNCTIONS, *(() if events is None else ("mean", "flow"))]
        if name not in known:
            where = "only in a measure, and not inside another" if name in ("mean", "flow") else None
            cause = f"{name} can stand {where}" if where else f"unknown function {name!r:.60}"
            raise self._error(f"{cause}; the functions here are {', '.join(known)}", node.col_offset)
        if (count < 2) if name in ("min", "max") else (count != 1):
            wanted = "two or more arguments" if name in ("min", "max") else "one argument"
            raise self._error(f"{name} takes {wanted}, got {count}", node.col_offset)
        if name in _FUNCTIONS:
            return _pairwise(_FUNCTIONS[name], [self._node(arg, depth + 1) for arg in node.args])
        assert events is not None
        averaged: Expression | int
        if name == "flow":
            event = self._source(node.args[0]).strip("\"'")
            if event not in events:
                raise self._error(
                    f"unknown event {event!r:.60}; {suggestion(event, events)}", node.col_offset
                )
            averaged = events[event]
        else:
            self.events = None
            averaged, self.events = self._node(node.args[0], depth + 1), events
        return self.terms.setdefault(averaged, ex.term(len(self.terms)))

    def _source(self, node: ast.expr) -> str:
        return self.text[node.col_offset : node.end_col_offset]

    def _too_deep(self, place: int) -> InputError:
        return self._error(f"is nested too deeply; the limit is {MAX_DEPTH} levels", place)

    def _error(self, cause: str, place: int) -> InputError:
        shown = self.text if len(self.text) <= 60 else self.text[:57] + "..."
        return InputError(f"{self.key}: {cause} (character {place + 1} of {shown!r})")


def _pairwise(function: Callable[..., Expression], args: list[Expression]) -> Expression:
    """Apply `function`, by halves if there are many arguments, so that the tree stays shallow."""
    if len(args) <= 2:
        return function(*args)
    return function(_pairwise(function, args[: len(args) // 2]), _pairwise(function, args[len(args) // 2 :]))


def _first_true(parts: list[Expression]) -> Expression:
    """The `or` of numbers. A long one is halved, so that a fault tree of many cut sets stays shallow."""
    if len(parts) == 1:
        return parts[0]
    cut = 1 if len(parts) <= MAX_DEPTH + 1 else len(parts) // 2
    first = _first_true(parts[:cut])
    return ex.where(first, first, _first_true(parts[cut:]))
