"""Gives the names and expressions of a PRISM program their meaning."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from lark import Token, Tree

from torchfv.errors import InputError, check_integer
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import Expression
from torchfv.model.expressions.parser import parse, suggestion
from torchfv.model.expressions.trees import without_parameters
from torchfv.model.parts import MAX_COUNT, Counter
from torchfv.model.readers.parameters import Parameters
from torchfv.model.readers.prism.operators import Mistake, Typed, call, operate
from torchfv.model.readers.prism.syntax import (
    Constant,
    Declarations,
    Module,
    Variable,
    error_at,
    parse_expression,
)

MAX_DEPTH = 100
"""Levels of an expression and of the formulas that it names. Python's stack has room for these."""
MAX_VARIABLES = 1000

_ONLY_IN_PRISM = re.compile(r"[&|?^]|!(?!=)|=>|(?<![=<>!])=(?!=)|\b(mod|pow|round|func)\s*\(")


class Instance(NamedTuple):
    """A module as it is written, and the names that stand for those in it. Each is read all at once."""

    name: str
    module: Module
    renamings: Mapping[str, str]

    def renamed(self, name: str) -> str:
        return self.renamings.get(name, str(name))


class Scope:
    """The constants, variables, formulas and labels of a program.

    Args:
        program: the parsed file.
        parameters: gives each constant its value, which may be a user's in place of the file's.

    Attributes:
        instances: the modules, with copies resolved.
        owners: variable -> the module that may change it, or None for a global one.
        counters: the variables, in the order of `owners`.
    """

    def __init__(self, program: Declarations, parameters: Parameters) -> None:
        self._program, self._parameters = program, parameters
        self._check_parameters()
        self._known: dict[tuple[str, str], Typed] = {}
        self._open: list[str] = []
        self._depth = 0
        self.instances = [_instance(program, name) for name in program.modules]
        self.owners: dict[str, str | None] = {}
        declared: list[tuple[Instance | None, Variable]] = [
            (None, variable) for variable in program.globals.values()
        ]
        declared += [
            (instance, variable) for instance in self.instances for variable in instance.module.variables
        ]
        for name in program.constants.keys() & program.definitions.keys():
            raise error_at(program.definitions[name].name, f"{name} is declared twice")
        for instance, variable in declared:
            self._declare(variable, instance)
        self.names = self._all_names()
        self.counters = [self._counter(variable, instance) for instance, variable in declared]

    def value(self, tree: Tree, kind: str, what: str, instance: Instance | None = None) -> Expression:
        """The meaning of `tree` inside `instance`. It is called `what`, and must be of the type `kind`."""
        try:
            return self._typed(tree, instance).taken_as(kind, what)
        except Mistake as mistake:
            raise error_at(_token(tree), str(mistake)) from None

    def kind_of(self, variable: str) -> str:
        """The type of a variable: "int" or "bool"."""
        return self._known[variable, ""].kind

    def condition(self, key: str, text: str) -> Expression:
        """The meaning of a user's condition, which may be written as in PRISM or as in a network file."""
        if not _ONLY_IN_PRISM.search(text):
            return ex.truth(parse(key, text, self.names))
        tree = parse_expression(key, text)
        try:
            return self.value(tree, "bool", "a condition")
        except InputError as error:
            raise InputError(f"{key}: {str(error).removeprefix('line 1: ')}") from None

    def _check_parameters(self) -> None:
        constants, given = self._program.constants, self._parameters.overrides
        for name in given.keys() - constants.keys():
            raise InputError(f"parameters.{name}: no such constant; {suggestion(name, constants)}")
        if missing := [one.name for name, one in constants.items() if not (one.value or name in given)]:
            keys = " ".join(f"env.parameters.{name}=VALUE" for name in missing)
            raise error_at(missing[0], f"the file gives no value for {', '.join(missing)}; add {keys}")

    def _declare(self, variable: Variable, instance: Instance | None) -> None:
        name = instance.renamed(variable.name) if instance else str(variable.name)
        place = (
            self._program.modules[instance.name].name if instance and instance.renamings else variable.name
        )
        if name in self.owners or name in self._program.constants or name in self._program.definitions:
            hint = "; a copy must rename every variable" if place is not variable.name else ""
            raise error_at(place, f"{name} is declared twice{hint}")
        if len(self.owners) == MAX_VARIABLES:
            raise error_at(place, f"too many variables; the limit is {MAX_VARIABLES:,}")
        counter = ex.counter(len(self.owners))
        self._known[name, ""] = Typed(
            ex.within(counter, 1) if variable.kind == "bool" else counter, variable.kind
        )
        self.owners[name] = instance.name if instance else None

    def _all_names(self) -> dict[str, Expression]:
        for constant in self._program.constants.values():
            self._named(constant.name, None)
        for definition in self._program.definitions.values():
            self._named(definition.name, None)
        names = {name: typed.tree for (name, module), typed in self._known.items() if not module}
        return {name.strip('"'): tree for name, tree in names.items() if name.startswith('"')} | names

    def _counter(self, variable: Variable, instance: Instance | None) -> Counter:
        name = instance.renamed(variable.name) if instance else str(variable.name)

        def fixed(tree: Tree, kind: str, what: str) -> float:
            given = self.value(tree, kind, f"the {what} of {name}", instance)
            value = self._parameters.fixed(f"line {variable.name.line}", given).constant
            if value is None or not abs(value) <= MAX_COUNT or value % 1:
                raise error_at(
                    variable.name, f"the {what} of {name} must be a whole constant up to {MAX_COUNT:g}"
                )
            return value

        low, high = (0.0, 1.0) if variable.kind == "bool" else (-math.inf, math.inf)
        if variable.bounds:
            low, high = (fixed(bound, "int", "bound") for bound in variable.bounds)
        initial = low if math.isfinite(low) else 0.0
        if variable.initial:
            initial = fixed(variable.initial, variable.kind, "initial value")
        if not low <= initial <= high:
            raise error_at(
                variable.name, f"{name} starts at {initial:g}, outside its range [{low:g}..{high:g}]"
            )
        return Counter(name, initial, low, high)

    def _typed(self, tree: Tree, instance: Instance | None) -> Typed:
        token = _token(tree)
        if tree.data == "number":
            return Typed(ex.number(float(token)), "int" if token.isdigit() else "double")
        if tree.data == "truth":
            return Typed(ex.number(token == "true"), "bool")
        self._depth += 1
        try:
            if self._depth > MAX_DEPTH:
                raise Mistake(f"the expression is nested too deeply; the limit is {MAX_DEPTH} levels")
            if tree.data == "name":
                return self._named(token, instance)
            parts = [child for child in tree.children if isinstance(child, Tree)]
            if tree.data != "call":
                signs = [str(child) for child in tree.children if isinstance(child, Token)]
                return operate(signs, [self._typed(part, instance) for part in parts])
            name = _token(parts.pop(0)) if token == "func" else token
            return call(
                instance.renamed(name) if instance else name, [self._typed(p, instance) for p in parts]
            )
        except Mistake as mistake:
            raise error_at(token, str(mistake)) from None
        finally:
            self._depth -= 1

    def _named(self, token: Token, instance: Instance | None) -> Typed:
        """As in PRISM, a formula is expanded before a copy's names replace those in it."""
        name, definitions = str(token), self._program.definitions
        if instance and name not in definitions:
            name, instance = instance.renamed(name), None
        if name not in (*self.owners, *self._program.constants) and f'"{name}"' in definitions:
            name = name if name in definitions else f'"{name}"'
        key = (name, instance.name if instance and instance.renamings else "")
        if key not in self._known:
            if name in self._open:
                raise error_at(token, f"{name} is defined through itself")
            self._open.append(name)
            self._known[key] = self._define(name, token, instance)
            self._open.pop()
        return self._known[key]

    def _define(self, name: str, token: Token, instance: Instance | None) -> Typed:
        if constant := self._program.constants.get(name):
            return Typed(self._constant(constant), constant.kind)
        if not (definition := self._program.definitions.get(name)):
            known = [*self.owners, *self._program.constants, *self._program.definitions]
            raise error_at(token, f"unknown name {name:.60}; {suggestion(name, known)}")
        if name.startswith('"'):
            return Typed(self.value(definition.value, "bool", f"the label {name}"), "bool")
        return self._typed(definition.value, instance)

    def _constant(self, constant: Constant) -> Expression:
        name, kind, key = str(constant.name), constant.kind, f"parameters.{constant.name}"
        default = None
        if constant.value and name not in self._parameters.overrides:
            default = self.value(constant.value, kind, f"the constant {name}")
            value = without_parameters([default])[0].constant
            if value is None or not math.isfinite(value):
                cause = "depends on a variable" if value is None else f"is {value}"
                raise error_at(constant.name, f"the constant {name} {cause}")
        tree = self._parameters.declare(name, default)
        if kind == "double":
            return tree
        if kind == "bool" and self._parameters.values[name] not in (0, 1):
            raise InputError(f"{key}: must be true or false, got {self._parameters.values[name]:g}")
        check_integer(key, self._parameters.values[name])
        return self._parameters.fixed(f"line {constant.name.line}", tree)


def _instance(program: Declarations, name: str) -> Instance:
    declared = program.modules[name]
    if isinstance(declared, Module):
        return Instance(name, declared, {})
    original = program.modules.get(declared.original)
    if not isinstance(original, Module):
        cause = "is itself a copy" if original else "is not declared"
        raise error_at(declared.original, f"the module {declared.original} {cause}")
    renamings: dict[str, str] = {}
    for old, new in declared.renamings:
        if old in renamings:
            raise error_at(old, f"{old} is renamed twice")
        renamings[str(old)] = str(new)
    return Instance(name, original, renamings)


def _token(tree: Tree) -> Token:
    """The name, the number or the first sign of a node; the grammar gives each node one."""
    return next(child for child in tree.children if isinstance(child, Token))
