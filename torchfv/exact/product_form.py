"""One link shared by Poisson classes that are all accepted, solved at any number of states.

The load on the link follows the recursion of Kaufman (1981) and Roberts (1981).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from torchfv.arrays import Floats, Ints
from torchfv.engine.columns import COST, Columns
from torchfv.exact.budget import call
from torchfv.jit import jit
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import Expression
from torchfv.model.expressions.linear import LinearForm
from torchfv.model.expressions.trees import Evaluator, derivatives, nodes, substitute, without_parameters
from torchfv.model.model import Model

MAX_CELLS = 5e6
"""Capacity times classes, which the recursion gets through in a fraction of a second."""

_STEP = 1e-7
"""The relative step of central differences. Log probabilities move by up to 1e3 times as much in any load."""


class _Unknown(Exception):
    """The network has something that a shared link does not."""


@dataclass(frozen=True, eq=False)
class SharedLink:
    """Class k is counter k. Its calls come by one move, and end by another, each at its own pace."""

    model: Model
    sizes: Ints  # [class] what a call takes of the link
    capacity: int
    loads: Floats  # [class] the arrival rate over the rate at which a call ends
    load_slopes: Floats  # [parameter, class] the derivatives of their logarithms

    @classmethod
    def recognise(cls, model: Model) -> SharedLink | None:
        """Return the network as a shared link, or None unless it certainly is one."""
        classes = len(model.counters)
        if (
            len(model.limits) != 1
            or len(model.moves) != 2 * classes
            or model.varying_changes
            or model.decisions
        ):
            return None
        sizes, capacity = model.limits[0].weights, model.limits[0].bound
        moves = np.r_[model.changes.argmax(0), model.changes.argmin(0)]
        if not (
            np.array_equal(model.changes[moves], np.vstack([np.eye(classes), -np.eye(classes)]))
            and ((sizes > 0) & (sizes == np.round(sizes))).all()
            and capacity * classes <= MAX_CELLS
            and model.fault is ex.FALSE
        ):
            return None
        link = cls(model, sizes.astype(np.int64), int(capacity), np.ones(classes), np.zeros((0, classes)))
        flows = [model.move_flows[move] for move in moves]
        try:
            rates = link._rates(flows)
            slopes = [link._rates(derivatives(flows, "parameter", k)) for k in range(len(model.parameters))]
            if not (rates > 0).all():
                return None
            relative = np.reshape(slopes, (-1, 2, classes)) / rates
            link = dataclasses.replace(
                link, loads=rates[0] / rates[1], load_slopes=relative[:, 0] - relative[:, 1]
            )
            _ = link.totals, link.slopes
        except _Unknown:
            return None
        return link

    @cached_property
    def log_occupancy(self) -> Floats:
        """`[load]`: the log probability of each load on the link."""
        logs = call(_recursion, np.log(self.loads * self.sizes), self.sizes, self.capacity)
        return logs - logsumexp(logs)

    @cached_property
    def mean_calls(self) -> Floats:
        return self.loads * np.array([np.exp(self.log_occupancy[:-size]).sum() for size in self.sizes])

    @cached_property
    def totals(self) -> Floats:
        """What accrues per unit time, in the layout of `Columns`."""
        return self._averages(Columns.of(self.model).expressions)

    @cached_property
    def slopes(self) -> Floats:
        """`[parameter, column]`: the derivatives of `totals`."""
        expressions = Columns.of(self.model).expressions
        slopes = np.zeros((len(self.load_slopes), len(expressions)))
        for index, direction in enumerate(self.load_slopes):
            step = _STEP / (np.abs(direction).max() or 1.0)
            up, down = (
                dataclasses.replace(self, loads=self.loads * np.exp(h * direction)) for h in (step, -step)
            )
            direct = self._averages(derivatives(expressions, "parameter", index))
            slopes[index] = direct + (up.totals - down.totals) / (2 * step)
        return slopes

    @property
    def costs(self) -> Floats:
        """`[load]`: the part of the cost per unit time that the load on the link decides."""
        return self._parts([Columns.of(self.model).expressions[COST]])[0][1]

    def draw(self, occupancy: Ints, rng: np.random.Generator) -> Floats:
        """`[class, particle]`: states drawn from the steady state, given the load of each on the link.

        Each term of the recursion is the probability that one more call, of its class, is in the state.
        """
        logs = self.log_occupancy
        before = np.arange(len(logs))[:, None] - self.sizes
        terms = np.where(before >= 0, logs[np.maximum(before, 0)] + np.log(self.loads * self.sizes), -np.inf)
        shares = np.exp(terms - terms.max(1, keepdims=True, initial=-1e300)).cumsum(1)
        return call(_draw, shares, self.sizes, occupancy, rng)

    def _rates(self, flows: Sequence[Expression]) -> Floats:
        """`[2, class]`: the arrival rates and the rates of ending, from the flows of those moves."""
        classes, parts = len(self.sizes), self._parts(flows)
        rates, loads = np.zeros((2, classes)), np.arange(self.capacity + 1)
        for k, (arrival, end) in enumerate(zip(parts[:classes], parts[classes:], strict=True)):
            rates[:, k], fits = (arrival[1][0], end[0][k]), loads + self.sizes[k] <= self.capacity
            poisson = not arrival[0].any() and np.array_equal(arrival[1], rates[0, k] * fits)
            if not poisson or end[1].any() or np.delete(end[0], k).any():
                raise _Unknown
        return rates

    def _averages(self, expressions: Sequence[Expression]) -> Floats:
        masses = np.exp(self.log_occupancy)
        return np.array(
            [weights @ self.mean_calls + values @ masses for weights, values in self._parts(expressions)]
        )

    def _parts(self, expressions: Sequence[Expression]) -> list[tuple[Floats, Floats]]:
        """Split each into weights on the calls `[class]` and a function of the load `[load]`."""
        known = {ex.output(column): ex.ONE for column in range(len(self.model.choices))}
        for node in nodes(expressions):  # More servers than calls fit are as good as any number.
            if (
                node.op == "min"
                and self.model.box.span(node.args[0])[1] <= self.model.box.span(node.args[1])[0]
            ):
                known[node] = node.args[0]
        load = ex.from_linear(LinearForm(dict(enumerate(self.sizes.astype(float).tolist()))))
        loads, parts = np.arange(self.capacity + 1.0)[None], []
        for expression in without_parameters(substitute(expressions, known)):
            terms = expression.args if expression.op == "add" else (expression,)
            linear = LinearForm.sum(term.linear for term in terms if term.linear is not None)
            (rest,) = substitute(
                [ex.total(term for term in terms if term.linear is None)], {load: ex.term(0)}
            )
            if rest.counters:
                raise _Unknown
            parts.append((linear.vector(len(self.sizes)), linear.constant + Evaluator([rest])(loads)[0]))
        return parts


@jit()
def _recursion(log_demands: Floats, sizes: Ints, capacity: int) -> Floats:
    logs = np.full(capacity + 1, -np.inf)
    logs[0] = 0.0
    for load in range(1, capacity + 1):
        for k in range(len(sizes)):
            if sizes[k] <= load and logs[load - sizes[k]] > -np.inf:
                logs[load] = np.logaddexp(logs[load], log_demands[k] + logs[load - sizes[k]])
        logs[load] -= np.log(load)
    return logs


@jit()
def _draw(shares: Floats, sizes: Ints, occupancy: Ints, rng: np.random.Generator) -> Floats:
    states = np.zeros((len(sizes), len(occupancy)))
    for particle, load in enumerate(occupancy):
        while load > 0:
            k, point = 0, rng.random() * shares[load, -1]
            while shares[load, k] <= point:
                k += 1
            states[k, particle] += 1
            load -= sizes[k]
    return states
