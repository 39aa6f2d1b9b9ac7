"""PRISM's operators and functions, with their types, as expression trees."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import Expression

_FITS = {"bool": ("bool",), "int": ("int",), "double": ("int", "double")}
_WORDS = {"bool": "true or false", "int": "a whole number (int)", "double": "a number"}
_FOUND = {"bool": "a bool", "int": "an int", "double": "a double"}


class Mistake(Exception):
    """An expression is wrong. Whoever catches this knows where it stands."""


class Typed(NamedTuple):
    """An expression, and its type in PRISM: "bool", "int" or "double"."""

    tree: Expression
    kind: str

    def taken_as(self, kind: str, what: str) -> Expression:
        """The tree, if it may stand where `what` must be of the type `kind`."""
        if self.kind not in _FITS[kind]:
            hint = "; use floor, ceil or round" if (kind, self.kind) == ("int", "double") else ""
            raise Mistake(f"{what} must be {_WORDS[kind]}, and is {_FOUND[self.kind]}{hint}")
        return self.tree


def operate(signs: list[str], operands: list[Typed]) -> Typed:
    """Apply the operators `signs`, which are of one precedence and stand between or before `operands`."""
    match signs[0], len(operands):
        case "!", _:
            return Typed(ex.negation(*_all("bool", "!", operands)), "bool")
        case "-", 1:
            return Typed(-_all("double", "-", operands)[0], operands[0].kind)
        case "?", _:
            arms = "bool" if operands[1].kind == "bool" else "double"
            test = operands[0].taken_as("bool", "what stands before ?")
            return Typed(ex.where(test, *_all(arms, "? :", operands[1:])), _common(operands[1:]))
        case "&" | "|" as sign, _:
            return Typed((ex.all_of if sign == "&" else ex.any_of)(_all("bool", sign, operands)), "bool")
        case "+" | "-" as sign, _:
            terms = zip(["+", *signs], _all("double", sign, operands), strict=True)
            return Typed(ex.total(term if sign == "+" else -term for sign, term in terms), _common(operands))
    result = operands[0]
    for between, operand in zip(signs, operands[1:], strict=True):
        result = _binary(between, result, operand)
    return result


def call(name: str, arguments: list[Typed]) -> Typed:
    """Apply one of PRISM's functions."""
    if name not in _FUNCTIONS:
        raise Mistake(f"unknown function '{name:.60}'; the functions are {', '.join(_FUNCTIONS)}")
    count, takes, gives, function = _FUNCTIONS[name]
    if len(arguments) != count and not (name in ("min", "max") and len(arguments) > count):
        raise Mistake(f"{name} takes {('one argument', 'two arguments')[count - 1]}, got {len(arguments)}")
    return Typed(function(*_all(takes, name, arguments)), gives or _common(arguments))


def _binary(sign: str, left: Typed, right: Typed) -> Typed:
    if sign == "^":
        return call("pow", [left, right])
    logical = sign in ("=>", "<=>") or (sign in ("=", "!=") and left.kind == "bool")
    a, b = _all("bool" if logical else "double", sign, [left, right])
    if sign in ("*", "/"):
        return Typed(a * b, _common([left, right])) if sign == "*" else Typed(a / b, "double")
    if logical:
        otherwise = {"=>": ex.TRUE, "!=": b}.get(sign, ex.negation(b))
        return Typed(ex.where(a, ex.negation(b) if sign == "!=" else b, otherwise), "bool")
    return Typed(ex.compare("==" if sign == "=" else sign, a, b), "bool")


def _all(kind: str, sign: str, operands: list[Typed]) -> list[Expression]:
    return [operand.taken_as(kind, f"an operand of {sign}") for operand in operands]


def _common(operands: list[Typed]) -> str:
    return "double" if any(operand.kind == "double" for operand in operands) else operands[0].kind


def _logarithm(value: Expression, base: Expression) -> Expression:
    return ex.apply("log", value) / ex.apply("log", base)


_FUNCTIONS: dict[str, tuple[int, str, str | None, Callable[..., Expression]]] = {
    "min": (2, "double", None, ex.minimum),
    "max": (2, "double", None, ex.maximum),
    "floor": (1, "double", "int", ex.floor),
    "ceil": (1, "double", "int", ex.ceil),
    "round": (1, "double", "int", lambda value: ex.floor(value + 0.5)),
    "pow": (2, "double", None, ex.power),
    "mod": (2, "int", "int", lambda value, divisor: value % divisor),
    "log": (2, "double", "double", _logarithm),
}
"""For each: how many arguments it takes, their type, the type of its result if not theirs, and its tree."""
