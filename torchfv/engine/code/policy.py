"""The forms in which a policy runs inside a program, and their code."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.code import program as pg
from torchfv.engine.code.compiler import Compiler
from torchfv.engine.code.program import ONE, STATE, UNITS, Perceptron
from torchfv.errors import InputError
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import Expression
from torchfv.model.model import Model
from torchfv.policies.call import acceptance
from torchfv.policies.perceptron import NeuralRule, neural_rule
from torchfv.policies.rule import AffineRule

if TYPE_CHECKING:
    from torch import nn

MAX_TABULATED_STATES = 2**18
"""A table takes one call of the module on every cell, which should not outlast a short run."""

_UNITS_A_ROW = 16
"""A row of 256 doubles holds the inputs and the outputs of this many units, for 16 lanes of singles."""
_CLOSED = -1e300
"""The preference for an option that is not open."""


@dataclass(frozen=True)
class Tabulated:
    """A value for each column and each cell of a box. A state outside counts as the nearest one inside."""

    values: Floats  # [column, cell]
    low: Floats  # [counter]
    sides: Floats  # [counter]
    shares: bool
    """Whether the values are the columns' shares already, and not the policy's outputs."""


class Called:
    """A policy that the backend calls itself, to fill the rows from `Program.outputs`."""


PolicyForm = AffineRule | NeuralRule | Tabulated | Called


def policy_form(model: Model, policy: nn.Module) -> PolicyForm:
    """The fastest form of `policy`: its own `affine_rule()`, a table if the states are few, or layers.

    A policy that clamps its input to a box may name the upper corner in `table_box()`, and is then tabulated
    however far the counters go.
    """
    columns, counters = len(model.choices), len(model.counters)
    if not columns:
        return AffineRule(np.zeros((0, counters)), np.zeros(0), "ramp")
    if (rule := getattr(policy, "affine_rule", lambda: None)()) is not None:
        if rule.weight.shape != (columns, counters):
            raise InputError(
                f"policy: made for {rule.weight.shape[1]} counters and {rule.weight.shape[0]} controlled "
                f"events or options, but the system has {counters} and {columns}"
            )
        return rule
    corner = getattr(policy, "table_box", lambda: None)()
    high = model.upper_bounds if corner is None else np.minimum(model.upper_bounds, np.ceil(corner))
    low, whole = model.lower_bounds, bool((high == model.upper_bounds).all())
    sides = high - low + 1
    if math.prod(sides.tolist()) > MAX_TABULATED_STATES:
        return neural_rule(policy, counters, columns) or Called()
    states = low[:, None] + np.indices([int(side) for side in sides]).reshape(counters, -1)
    possible = model.within_limits(states) | (not whole)
    values = np.zeros((columns, len(possible)))
    values[:, possible] = acceptance(policy, states[:, possible], columns)
    return Tabulated(model.choices.shares(states, values) if whole else values, low, sides, shares=whole)


class PolicyCode:
    """Writes the code of a policy, ahead of the code that reads it.

    Attributes:
        outputs: the first of the rows that a module which is `Called` fills, or a perceptron's last layer.
        replaced: what to put in place of the outputs, or of the shares, in the model's expressions.
    """

    def __init__(self, compiler: Compiler, model: Model, policy: PolicyForm) -> None:
        self._compiler, self._choices, self._policy = compiler, model.choices, policy
        self._nodes = [ex.output(column) for column in range(len(model.choices))]
        self.outputs = compiler.rows(len(self._nodes) if isinstance(policy, Called | NeuralRule) else 0)
        self.replaced: dict[Expression, Expression] = {}
        self._inputs, self._line = STATE, 0
        if isinstance(policy, Called):
            compiler.known |= {node: row for row, node in enumerate(self._nodes, self.outputs)}
        elif isinstance(policy, Tabulated):
            self._look_up(policy)
        elif isinstance(policy, AffineRule):
            self._follow(policy)
        else:
            self._inputs = compiler.rows(len(policy.features))
            for row, feature in enumerate(policy.features, self._inputs):
                compiler.scaled(feature, row)
            self._line = compiler.lines
            self._follow(policy.affine)

    def perceptron(self) -> Perceptron:
        """Lay out the layers of a neural policy, and take the last rows of the work matrix for them."""
        if not isinstance(self._policy, NeuralRule):
            return Perceptron(np.zeros(0, np.int64), np.zeros(0, np.float32), 0, 0, 0, 0)
        sizes, packed = [len(self._policy.features)], []
        for weight, bias in self._policy.layers:
            padded = np.zeros((-(-len(bias) // UNITS) * UNITS, 1 + sizes[-1]), np.float32)
            padded[: len(bias), : 1 + weight.shape[1]] = np.column_stack([bias, weight])
            packed.append(padded.reshape(-1, UNITS, padded.shape[1]).transpose(0, 2, 1).ravel())
            sizes.append(len(padded))
        scratch = self._compiler.rows(max(sizes) // _UNITS_A_ROW + 1)
        return Perceptron(
            np.array(sizes), np.concatenate(packed), self._line, self._inputs, len(self._nodes), scratch
        )

    def _look_up(self, table: Tabulated) -> None:
        compiler, cell, start = self._compiler, ONE, 1.0  # The first digit is the 1 of the row ONE.
        for row, (low, side) in enumerate(zip(table.low, table.sides, strict=True), STATE):
            cell, start = compiler.new(pg.CELL, row, cell, side, low), start * side
        for node, values in zip(self._nodes, table.values, strict=True):
            compiler.known[node] = compiler.new(pg.LOOK_UP, cell, p=compiler.store(values) - start)
        if table.shares:
            self.replaced = dict(zip(self._choices.formulas, self._nodes, strict=True))

    def _follow(self, rule: AffineRule) -> None:
        choices = self._choices
        for column in range(len(choices) if rule.link == "ramp" else len(choices.controlled)):
            self._link(rule, column)
        for columns in choices.decisions.values() if rule.link != "ramp" else ():
            preferences = []
            for column in range(columns.start, columns.stop):
                self._compiler.known[ex.term(column)] = self._z(rule, column)
                preferences.append(ex.where(choices.conditions[column], ex.term(column), _CLOSED))
            shares = _softmax(preferences) if rule.link == "logistic" else _first_best(preferences)
            for formula, share in zip(choices.formulas[columns], shares, strict=True):
                self.replaced[formula] = ex.any_of(choices.conditions[columns]) * share

    def _link(self, rule: AffineRule, column: int) -> None:
        compiler, node, neural = self._compiler, self._nodes[column], isinstance(self._policy, NeuralRule)
        weights, bias = rule.weight[column], float(rule.bias[column])
        if rule.link == "logistic":
            row = compiler.new(pg.LOGISTIC, self._z(rule, column))
            # A perceptron's chance of rejecting is zero once its module's output rounds to one.
            compiler.known[node] = compiler.new(pg.SINGLE, row) if neural else row
        elif not neural and not weights.any():
            self.replaced[node] = ex.number(min(max(bias, 0), 1) if rule.link == "ramp" else bias >= 0)
        elif rule.link == "step":
            compiler.known[node] = compiler.new(pg.GATE, self._z(rule, column), ONE, 0.0, math.inf, 1.0)
        elif len(read := np.flatnonzero(weights)) == 1:
            compiler.known[node] = compiler.new(pg.RAMP, STATE + int(read[0]), p=weights.sum(), q=bias)
        else:
            compiler.known[node] = compiler.new(pg.RAMP, self._z(rule, column), p=1.0)

    def _z(self, rule: AffineRule, column: int) -> int:
        layer = [(self.outputs + column, 1.0)] if isinstance(self._policy, NeuralRule) else []
        return self._compiler.sum(
            [(ONE, rule.bias[column]), *enumerate(rule.weight[column], self._inputs), *layer]
        )


def _softmax(preferences: list[Expression]) -> list[Expression]:
    """Odds are kept above exp(-700), below which arithmetic is slow, unless the option is closed."""
    best = ex.maximum(*preferences)
    odds = [
        ex.compare(">", one, _CLOSED) * ex.apply("exp", ex.maximum(one - best, -700)) for one in preferences
    ]
    return [one / ex.maximum(ex.total(odds), 1) for one in odds]


def _first_best(preferences: list[Expression]) -> list[Expression]:
    best, chosen = ex.maximum(*preferences), list[Expression]()
    for one in preferences:
        chosen.append(ex.all_of([ex.compare(">=", one, best), *map(ex.negation, chosen)]))
    return chosen
