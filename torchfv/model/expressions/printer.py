"""Writes an expression as text that the parser reads back."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from torchfv.model.expressions.expression import Expression
from torchfv.model.expressions.trees import fold

LONGEST = 100_000
"""Characters after which a text is cut. Written out, a tree that shares its parts can be of any length."""

_BARE_NAME = re.compile(r"(?!(and|or|not|if|else)\Z)[^\W\d]\w*")


class _Rank(IntEnum):
    """How tightly a text binds."""

    CHOICE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(10)


class _Text(NamedTuple):
    text: str
    rank: _Rank

    def at(self, rank: _Rank) -> str:
        """The text, in brackets if it binds less tightly than `rank`."""
        return self.text if self.rank >= rank else f"({self.text})"

    def cut(self) -> _Text:
        return self if len(self.text) <= LONGEST else _Text(self.text[:LONGEST] + "...", self.rank)


class _Forms(NamedTuple):
    value: _Text
    test: _Text
    """Where it matters only whether the value is zero: `a and b` for `a != 0 and b != 0`."""


def text_of(expression: Expression, names: Sequence[str], *, as_condition: bool = False) -> str:
    """The text of an `expression` of the counters with these `names`.

    With `as_condition`, the text may have other values, but is zero in the same states.
    """
    forms: dict[Expression, _Forms] = {}

    def step(node: Expression, args: list[_Forms]) -> _Forms:
        value = _name(names[node.value]) if node.op == "counter" else _value(node, args, forms).cut()
        forms[node] = _Forms(value, _test(node, args, forms) or value)
        return forms[node]

    (root,) = fold([expression], step)
    return (root.test if as_condition else root.value).text


def _value(node: Expression, args: list[_Forms], forms: dict[Expression, _Forms]) -> _Text:
    values = [arg.value for arg in args]
    match node.op:
        case "number":
            return _number(node.value)
        case "parameter":
            return values[0]
        case "add":
            return _sum(values)
        case "mul" if node.args[0].constant == -1:
            return _Text(f"-{values[1].at(_Rank.POWER)}", _Rank.SIGN)
        case "mul" | "div":
            sign = "*" if node.op == "mul" else "/"
            return _Text(f"{values[0].at(_Rank.PRODUCT)} {sign} {values[1].at(_Rank.SIGN)}", _Rank.PRODUCT)
        case "pow":
            return _Text(f"{values[0].at(_Rank.ATOM)} ** {values[1].at(_Rank.SIGN)}", _Rank.POWER)
        case "and" | "or":
            return _joined(node.op, values)
        case "where":
            then, test = values[1].at(_Rank.OR), args[0].test.at(_Rank.OR)
            return _Text(f"{then} if {test} else {values[2].text}", _Rank.CHOICE)
        case "within" if _is_negation(node):
            return _negation(node.args[0], forms)
        case "within":
            return _comparison(values[0], *node.value)
    return _Text(f"{node.op}({', '.join(value.text for value in values)})", _Rank.ATOM)


def _test(node: Expression, args: list[_Forms], forms: dict[Expression, _Forms]) -> _Text | None:
    """The shorter form of a condition, if it has one."""
    if node.op in ("and", "or"):
        return _joined(node.op, [arg.test for arg in args]).cut()
    if _is_negation(node) and node.args[0].op == "within" and node.args[0].value == (0, 0):
        return forms[node.args[0].args[0]].test
    return None


def _is_negation(node: Expression) -> bool:
    return node.op == "within" and node.value == (0, 0) and node.args[0].boolean


def _name(name: str) -> _Text:
    quote = "" if _BARE_NAME.fullmatch(name) else '"' if "'" in name else "'"
    return _Text(f"{quote}{name}{quote}", _Rank.ATOM)


def _number(value: float) -> _Text:
    if math.isnan(value):
        return _Text("0 / 0", _Rank.PRODUCT)
    text = repr(value + 0.0).removesuffix(".0").replace("inf", "1e999")
    return _Text(text, _Rank.SIGN if value < 0 else _Rank.ATOM)


def _sum(parts: list[_Text]) -> _Text:
    first, *rest = (part.at(_Rank.PRODUCT) for part in parts)
    signed = [f"- {text[1:]}" if text.startswith("-") else f"+ {text}" for text in rest]
    return _Text(" ".join([first, *signed]), _Rank.SUM)


def _joined(op: str, parts: list[_Text]) -> _Text:
    rank = _Rank.AND if op == "and" else _Rank.OR
    return _Text(f" {op} ".join(part.at(rank) for part in parts), rank)


def _negation(condition: Expression, forms: dict[Expression, _Forms]) -> _Text:
    if condition.op == "within" and condition.value[0] == condition.value[1]:
        side = forms[condition.args[0]].value.at(_Rank.SUM)
        return _Text(f"{side} != {_number(condition.value[0]).text}", _Rank.COMPARISON)
    return _Text(f"not {forms[condition].test.at(_Rank.SUM)}", _Rank.NOT)


def _comparison(inner: _Text, low: float, high: float) -> _Text:
    side = inner.at(_Rank.SUM)
    if low == high:
        text = f"{side} == {_number(low).text}"
    elif high == math.inf:
        text = f"{side} {_bound('>', low, -math.inf)}"
    elif low == -math.inf:
        text = f"{side} {_bound('<', high, math.inf)}"
    else:
        text = f"{_number(low).text} <= {side} <= {_number(high).text}"
    return _Text(text, _Rank.COMPARISON)


def _bound(relation: str, end: float, outwards: float) -> str:
    """A strict comparison is stored with the next float as its end, which takes more digits to write."""
    closed, strict = _number(end).text, _number(math.nextafter(end, outwards)).text
    return f"{relation} {strict}" if len(strict) + 3 < len(closed) else f"{relation}= {closed}"
