"""Parses the PRISM language into declarations. Their expressions stay as Lark's trees."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from lark import (
    Lark,
    Token,
    Transformer,
    Tree,
    UnexpectedCharacters,
    UnexpectedInput,
    UnexpectedToken,
    v_args,
)

from torchfv.errors import InputError
from torchfv.model.readers.text import read_text

_UNSUPPORTED = {
    r"dtmc|probabilistic|mdp|nondeterministic|pomdp|pta|popta|smg|csg|ctmdp|lts|idtmc|imdp|ma": (
        "the model's type is {}, and only a ctmc can be read"
    ),
    r"system": "a system block is not supported; without one, modules synchronise on all common actions",
    r"init": "an init block is not supported; give each variable its own init",
}
"""Words that start what PRISM has and this reader lacks, and what is said of each."""


class Constant(NamedTuple):
    name: Token
    kind: str
    value: Tree | None


class Definition(NamedTuple):
    """A formula, or a label, whose name keeps its quotes."""

    name: Token
    value: Tree


class Variable(NamedTuple):
    name: Token
    kind: str
    bounds: tuple[Tree, Tree] | None
    initial: Tree | None


class Action(NamedTuple):
    line: int
    name: str
    """Empty for a command that synchronises with none."""


class Alternative(NamedTuple):
    rate: Tree | None
    assignments: tuple[tuple[Token, Tree], ...]


class Command(NamedTuple):
    action: Action
    guard: Tree
    updates: tuple[Alternative, ...]


class Module(NamedTuple):
    name: Token
    variables: tuple[Variable, ...]
    commands: tuple[Command, ...]


class Copy(NamedTuple):
    """A module that is another under other names."""

    name: Token
    original: Token
    renamings: tuple[tuple[Token, Token], ...]


class Reward(NamedTuple):
    """Earned per unit time, or with an `action` each time that it is taken."""

    action: Action | None
    guard: Tree
    value: Tree


@dataclass
class Declarations:
    """The declarations of a file, each kind by name and in the order of the file."""

    constants: dict[str, Constant] = field(default_factory=dict)
    definitions: dict[str, Definition] = field(default_factory=dict)
    globals: dict[str, Variable] = field(default_factory=dict)
    modules: dict[str, Module | Copy] = field(default_factory=dict)
    rewards: dict[str, tuple[Reward, ...]] = field(default_factory=dict)


def read_prism(path: str | os.PathLike[str]) -> Declarations:
    """Parse the file at `path`. An error names the line and the cause."""
    return parse_program(read_text(path, comment="//"))


def parse_program(text: str) -> Declarations:
    """Parse the text of a whole model."""
    try:
        program = _parser().parse(text, start="program")
    except UnexpectedInput as error:
        raise InputError(_explain(error, text)) from None
    assert isinstance(program, Declarations)
    if not text.strip():
        raise InputError("the file is empty")
    if not re.search(r"\b(ctmc|stochastic)\b", re.sub(r'//.*|".*?"', "", text)):
        raise InputError("line 1: the model does not say ctmc, and PRISM takes such a model for an MDP")
    return program


def parse_expression(key: str, text: str) -> Tree:
    """Parse an expression that a user gives under `key`."""
    try:
        return _parser().parse(text, start="expression")
    except UnexpectedInput as error:
        raise InputError(f"{key}: {_unexpected(error)} (character {error.column} of {text!r:.60})") from None


def error_at(token: Token, cause: str) -> InputError:
    """An error on the line of `token`."""
    return InputError(f"line {token.line}: {cause}")


@cache
def _parser() -> Lark:
    grammar = Path(__file__).with_name("grammar.lark").read_text()
    return Lark(grammar, parser="lalr", start=["program", "expression"], transformer=_Declarations())


def _explain(error: UnexpectedInput, text: str) -> str:
    word = re.match(r"\w*", text[error.pos_in_stream or 0 :])
    between_declarations = "MODULE" in _expected(error)
    for words, cause in _UNSUPPORTED.items():
        if between_declarations and word and re.fullmatch(words, word[0]):
            return f"line {error.line}: {cause.format(word[0])}"
    return f"line {error.line}, column {error.column}: {_unexpected(error)}"


def _expected(error: UnexpectedInput) -> set[str]:
    return error.accepts if isinstance(error, UnexpectedToken) else getattr(error, "allowed", None) or set()


def _unexpected(error: UnexpectedInput) -> str:
    if isinstance(error, UnexpectedCharacters):
        return f"{error.char!r} has no meaning here"
    assert isinstance(error, UnexpectedToken)
    found = (
        "the text ends too early" if error.token.type == "$END" else f"did not expect {error.token[:40]!r}"
    )
    if error.token in ("=>", "^") and "RPAR" in error.expected:
        return f"{found}; add brackets to say which {error.token} comes first"
    expected = _expected(error)
    signs = {"SEMICOLON": ";", "ENDMODULE": "endmodule", "ENDREWARDS": "endrewards", "RPAR": ")", "RSQB": "]"}
    missing = next((sign for name, sign in signs.items() if name in expected), None)
    return f"{found}; is {missing!r} missing before it?" if missing else found


@v_args(inline=True)
class _Declarations(Transformer):
    """Has a method for each rule of the grammar that is no expression."""

    def program(self, *declarations: tuple[str, Token, Any]) -> Declarations:
        program = Declarations()
        for kind, name, declaration in declarations:
            declared = getattr(program, kind)
            key = f"reward_{len(declared) + 1}" if name.type == "REWARDS" else str(name)
            key = key.strip('"') if kind == "rewards" else key
            if key in declared:
                raise error_at(name, f"{key} is declared twice")
            declared[key] = declaration
        return program

    def constant(self, kind: Token | None, name: Token, value: Tree | None) -> tuple:
        kind_name = "int" if kind is None else "double" if kind.type == "OLD_KIND" else str(kind)
        return "constants", name, Constant(name, kind_name, value)

    def formula(self, name: Token, value: Tree) -> tuple:
        return "definitions", name, Definition(name, value)

    label = formula

    def global_variable(self, variable: Variable) -> tuple:
        return "globals", variable.name, variable

    def module(self, name: Token, *parts: Variable | Command) -> tuple:
        variables = tuple(part for part in parts if isinstance(part, Variable))
        commands = tuple(part for part in parts if isinstance(part, Command))
        return "modules", name, Module(name, variables, commands)

    def copy(self, name: Token, original: Token, *renamings: tuple[Token, Token]) -> tuple:
        return "modules", name, Copy(name, original, renamings)

    def rewards(self, keyword: Token, name: Token | None, *items: Reward) -> tuple:
        return "rewards", name or keyword, items

    def renaming(self, old: Token, new: Token) -> tuple[Token, Token]:
        return old, new

    def bounded(self, name: Token, low: Tree, high: Tree, initial: Tree | None) -> Variable:
        return Variable(name, "int", (low, high), initial)

    def typed(self, name: Token, kind: Token, initial: Tree | None) -> Variable:
        if kind == "double":
            raise error_at(name, f"the variable {name} must be a range, an int or a bool")
        return Variable(name, str(kind), None, initial)

    def command(self, action: Action, guard: Tree, *updates: Alternative) -> Command:
        return Command(action, guard, updates)

    def action(self, bracket: Token, name: Token | None) -> Action:
        return Action(bracket.line or 0, str(name or ""))

    def sole_update(self, assignments: tuple) -> Alternative:
        return Alternative(None, assignments)

    def update(self, rate: Tree, assignments: tuple) -> Alternative:
        return Alternative(rate, assignments)

    def assignments(self, *assignments: tuple[Token, Tree]) -> tuple:
        return assignments

    def assignment(self, primed: Token, value: Tree) -> tuple[Token, Tree]:
        return primed.update(value=primed.rstrip("' \t")), value

    def reward(self, action: Action | None, guard: Tree, value: Tree) -> Reward:
        return Reward(action, guard, value)
