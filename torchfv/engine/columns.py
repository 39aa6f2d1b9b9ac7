"""The layout of the totals that engines keep, and the figures that are made of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate, islice
from typing import Any

import numpy as np

from torchfv.arrays import Floats, Ints
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import Expression
from torchfv.model.expressions.trees import Evaluator, derivatives, nodes, substitute
from torchfv.model.model import Model

TIME, COST, ARRIVALS = 0, 1, 2


@dataclass(frozen=True, eq=False)
class Columns:
    """What is integrated over time, a column each.

    The columns are time, cost and arrivals; the offers and then the blocks of each blockable event; the time
    in each target; each counter; the firings of each event; and the further averages that measures need. A
    black box has only the first three, and each of its steps counts as an arrival.

    The *figures* are the cost rate, the cost per arrival, each column from the blocks on as a share of its
    offers or of the time, and then the measures.

    Attributes:
        events: the names of the blockable events.
        targets, counters, flows, measures: the names of the targets, counters, events and measures.
        expressions: what each column accrues per unit time, in the counters and the policy's outputs.
        formulas: the measures, in which `term(c)` is column c per unit time.
        parameters: how many the model has derivatives in.
    """

    events: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()
    counters: tuple[str, ...] = ()
    flows: tuple[str, ...] = ()
    measures: tuple[str, ...] = ()
    expressions: tuple[Expression, ...] = ()
    formulas: tuple[Expression, ...] = ()
    parameters: int = 0

    @staticmethod
    def of(model: Model) -> Columns:
        """The columns of a network."""
        return _columns_of(model)

    @property
    def size(self) -> int:
        return max(len(self.expressions), 3)

    @property
    def offered(self) -> slice:
        return self._slices[0]

    @property
    def blocked(self) -> slice:
        return self._slices[1]

    @property
    def in_target(self) -> slice:
        return self._slices[2]

    @property
    def means(self) -> slice:
        return self._slices[3]

    @property
    def firings(self) -> slice:
        return self._slices[4]

    @property
    def names(self) -> dict[str, tuple[str, ...]]:
        """The fields of an `Estimate` that map names to figures, and those names."""
        fields = ("blocking", "targets", "means", "flows", "measures")
        return dict(
            zip(fields, (self.events, self.targets, self.counters, self.flows, self.measures), strict=True)
        )

    @property
    def probability_figures(self) -> slice:
        """The blocking probabilities and those of the targets, among the figures."""
        return slice(2, 2 + len(self.events) + len(self.targets))

    @property
    def measure_figures(self) -> slice:
        """The measures, among the figures."""
        first = 2 + self.size - self.blocked.start
        return slice(first, first + len(self.measures))

    @property
    def numerators(self) -> Ints:
        """`[figure]`: the column of which each figure before the measures is a share."""
        return np.r_[COST, COST, self.blocked.start : self.size]

    @property
    def measure_reads(self) -> list[list[int]]:
        """For each measure, the columns that it reads."""
        return [read for read, _ in self._formulas]

    @property
    def measured(self) -> dict[int, str]:
        """The columns that measures read, each with the name of one that does."""
        return {c: name for name, read in zip(self.measures, self.measure_reads, strict=True) for c in read}

    def accrual(self, states: Floats, outputs: Floats) -> Floats:
        """`[column, particle]`: what accrues per unit time, given the policy's `outputs`."""
        return self._accrual(states, outputs)

    def figures(self, totals: Floats) -> tuple[Floats, Floats]:
        """Return the figures that `totals` `[column]` give, and their derivatives `[figure, column]`.

        A figure without a value, such as a share of no offers, is NaN and has derivatives of zero.
        """
        index, above = np.arange(self.size), self.numerators
        below = np.r_[TIME, ARRIVALS, index[self.offered], np.full(len(above) - 2 - len(self.events), TIME)]
        jacobian, ratios = np.zeros((self.measure_figures.stop, self.size)), np.arange(len(above))
        with np.errstate(all="ignore"):
            values, rates = totals[above] / totals[below], totals / totals[TIME]
            jacobian[ratios, above], jacobian[ratios, below] = 1 / totals[below], -values / totals[below]
            for row, (read, formula) in zip(jacobian[self.measure_figures], self._formulas, strict=True):
                value, *slopes = formula(rates[:, None])[:, 0]
                values, row[read] = np.append(values, value), slopes / totals[TIME]
                row[TIME] = -row[read] @ rates[read]
        known = np.isfinite(values)
        return np.where(known, values, np.nan), np.where(known[:, None], np.nan_to_num(jacobian), 0.0)

    def named(self, figures: Sequence[Any]) -> dict[str, Any]:
        """The fields of an `Estimate`, from something for each figure."""
        rest = iter(
            [*figures[2 : 2 + self.firings.stop - self.blocked.start], *figures[self.measure_figures]]
        )
        fields = {
            field: dict(zip(names, islice(rest, len(names)), strict=True))
            for field, names in self.names.items()
        }
        return {"cost_rate": figures[0], "cost_per_arrival": figures[1], **fields}

    @property
    def sensitive_figures(self) -> dict[str, int]:
        """The key and the place of each figure whose derivatives are reported."""
        places = self.named(range(self.measure_figures.stop))
        fields = ("blocking", "targets", "measures")
        return {"cost_rate": 0} | {
            f"{field}.{name}": at for field in fields for name, at in places[field].items()
        }

    def slopes(self, states: Floats, outputs: Floats, weights: Floats, scores: Floats) -> Floats:
        """`[parameter, column]`: the derivatives of the totals over `states` of these `weights` `[particle]`.

        A parameter moves the log weights by `scores` `[particle, parameter]`, and what accrues in a state.
        """
        slopes = (self.accrual(states, outputs) * weights @ scores).T
        for row, direct in zip(slopes, self._accrual_slopes, strict=True):
            row += direct(states, outputs) @ weights
        return slopes

    def figure_slopes(self, totals: Floats, slopes: Floats) -> Floats:
        """`[parameter, figure]`: the derivatives of the figures, given the `slopes` of the `totals`."""
        found = slopes @ self.figures(totals)[1].T
        for index, row in enumerate(found):
            direct = Evaluator(derivatives(self.formulas, "parameter", index))
            row[self.measure_figures] += direct(totals[:, None] / totals[TIME])[:, 0]
        return found

    @cached_property
    def _slices(self) -> list[slice]:
        parts = (self.events, self.events, self.targets, self.counters, self.flows)
        ends = list(accumulate(map(len, parts), initial=3))
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def _accrual(self) -> Evaluator:
        return Evaluator(self.expressions)

    @cached_property
    def _accrual_slopes(self) -> list[Evaluator]:
        return [Evaluator(derivatives(self.expressions, "parameter", k)) for k in range(self.parameters)]

    @cached_property
    def _formulas(self) -> list[tuple[list[int], Evaluator]]:
        """For each measure, the columns that it reads, and its value with its derivatives in them."""
        found = []
        for formula in self.formulas:
            read = [node.value for node in nodes([formula]) if node.op == "term"]
            found.append((read, Evaluator([formula, *(derivatives([formula], "term", c)[0] for c in read)])))
        return found


@lru_cache(maxsize=16)
def _columns_of(model: Model) -> Columns:
    blockable = [number for number, event in enumerate(model.events) if event.offered is not None]
    expressions = [
        ex.ONE,
        model.cost,
        ex.total(offer for event, offer in zip(model.events, model.offers, strict=True) if event.arrival),
        *(model.offers[event] for event in blockable),
        *(model.blocks[event] for event in blockable),
        *(target.condition for target in model.targets),
        *map(ex.counter, range(len(model.counters))),
        *model.firings,
    ]
    first_flow, formulas = len(expressions) - len(model.events), []
    for measure in model.measures:
        columns = {}
        for number, term in enumerate(measure.terms):
            if isinstance(term, Expression):
                expressions.append(term)
            columns[ex.term(number)] = ex.term(
                first_flow + term if isinstance(term, int) else len(expressions) - 1
            )
        formulas += substitute([measure.formula], columns)
    return Columns(
        events=tuple(model.events[event].name for event in blockable),
        targets=tuple(target.name for target in model.targets),
        counters=model.counter_names,
        flows=tuple(event.name for event in model.events),
        measures=tuple(measure.name for measure in model.measures),
        expressions=tuple(expressions),
        formulas=tuple(formulas),
        parameters=len(model.parameters),
    )


def accrual_rates(model: Model, states: Floats, outputs: Floats | None = None) -> Floats:
    """`[column, particle]`: what accrues per unit time, given the policy's `outputs`."""
    return Columns.of(model).accrual(states, model.choices.outputs(states, outputs))
