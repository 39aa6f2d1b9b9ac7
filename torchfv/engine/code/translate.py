"""Translates a network under a policy into a program."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.code import program as pg
from torchfv.engine.code.compiler import Compiler
from torchfv.engine.code.policy import PolicyCode, PolicyForm
from torchfv.engine.code.program import ONE, STATE, TOTAL, Program, Updates
from torchfv.engine.columns import Columns
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import Expression
from torchfv.model.expressions.trees import derivatives, substitute, without_parameters
from torchfv.model.model import Model


def translate(model: Model, policy: PolicyForm, marks: int, reuse: bool = True) -> Program:
    """The program that finds the rates of all moves, and what accrues, in each state.

    Args:
        model: the network.
        policy: the form in which its policy runs.
        marks: 0, or the number of the model's parameters if particles carry derivatives in them.
        reuse: whether a row may hold several values in turn.
    """
    return _Translator(model, policy, marks).program(reuse)


class _Translator:
    def __init__(self, model: Model, policy: PolicyForm, marks: int) -> None:
        self.model, self.marks = model, marks
        self.compiler = Compiler(STATE + len(model.counters) + marks, model.box)
        self.policy = PolicyCode(self.compiler, model, policy)

    def program(self, reuse: bool) -> Program:
        model, compiler = self.model, self.compiler
        moves = self._fill(model.move_flows)
        compiler.combine(TOTAL, [(row, 1.0) for row in moves])
        tallies, to_columns = self._tallies()
        drifts = self._fill(
            [ex.total(derivatives(model.move_flows, "parameter", k)) for k in range(self.marks)]
        )
        steps = self._steps()
        updates = [(STATE + index, *self._source(step)) for change in steps for index, step in change.items()]
        fault = ONE if model.fault is ex.FALSE else compiler.row(*self._bound([model.fault]))
        place = compiler.allocate([*tallies, *(source for _, source, _ in updates), fault], reuse)
        perceptron = self.policy.perceptron()
        return Program(
            code=compiler.code(),
            height=compiler.height,
            counters=len(model.counters),
            outputs=self.policy.outputs,
            perceptron=perceptron,
            moves=moves.start,
            updates=Updates(
                firsts=np.cumsum([0, *map(len, steps)]),
                rows=np.array([(row, place[source]) for row, source, _ in updates], np.int64).reshape(-1, 2),
                amounts=np.array([amount for _, _, amount in updates], float),
            ),
            drifts=np.array(drifts, np.int64),
            tallies=np.array([place[row] for row in tallies], np.int64),
            to_columns=to_columns,
            fault=place[fault],
            faulty=np.zeros(len(model.counters)),
        )

    def _bound(self, expressions: Sequence[Expression]) -> list[Expression]:
        """With the policy and the values of the parameters put in."""
        return without_parameters(substitute(expressions, self.policy.replaced))

    def _fill(self, expressions: Sequence[Expression]) -> range:
        """Compute `expressions` in adjacent rows."""
        first = self.compiler.rows(len(expressions))
        for row, expression in enumerate(self._bound(expressions), first):
            self.compiler.scaled(expression, row)
        return range(first, first + len(expressions))

    def _tallies(self) -> tuple[list[int], Floats]:
        """The rows to integrate over time, and `Program.to_columns`. Many columns share their rows."""
        columns = [list(self.compiler.terms(one)) for one in self._bound(Columns.of(self.model).expressions)]
        rows = list(dict.fromkeys([ONE, *(row for terms in columns for row, _ in terms)]))
        places = {row: place for place, row in enumerate(rows)}
        to_columns = np.zeros((len(columns), len(rows)))
        for weights, terms in zip(to_columns, columns, strict=True):
            for row, weight in terms:
                weights[places[row]] += weight
        return rows[1:], to_columns

    def _steps(self) -> list[dict[int, Expression]]:
        """What each move adds to the counters and, after them, to the marks: the slope of its log rate."""
        model = self.model
        steps = [dict(move.change) for move in model.moves]
        for number, index, step in model.varying_changes:
            (steps[number][index],) = self._bound([step])
        for mark in range(self.marks):
            slopes = derivatives([move.rate for move in model.moves], "parameter", mark)
            for change, move, slope in zip(steps, model.moves, slopes, strict=True):
                if slope is not ex.ZERO:
                    (change[len(model.counters) + mark],) = self._bound(
                        [ex.where(move.enabled, slope / move.rate)]
                    )
        return steps

    def _source(self, step: Expression) -> tuple[int, float]:
        """A row and a weight for a step. The row is never a counter's, which an earlier update may alter."""
        if step.constant is not None:
            return ONE, step.constant
        row = self.compiler.row(step)
        return (self.compiler.new(pg.SET, row, p=1.0) if step.op == "counter" else row), 1.0
