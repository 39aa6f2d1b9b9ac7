"""The exact steady state of a network under a policy, and its best policy."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from torchfv.arrays import Floats, Ints
from torchfv.engine.columns import COST, Columns
from torchfv.exact import TooLarge
from torchfv.exact.policy_iteration import best_policy
from torchfv.exact.space import CHEAP, CHEAP_TO_REPEAT, FULL, Space, Window, build_space, whole_space
from torchfv.exact.steady import SteadyState
from torchfv.exact.thresholds import beyond
from torchfv.exact.window import widening
from torchfv.model.expressions.spans import Box
from torchfv.model.expressions.trees import Evaluator, derivatives
from torchfv.model.model import Model

if TYPE_CHECKING:
    from torch import nn

    from torchfv.model.network import Network

_TRUNCATION_ERROR = 1e-8
"""The window is widened until its edge holds less probability, and no cost or probability moves by more."""
_BULK_ERROR = 1e-4
"""The same for means and flows. They are then far more accurate, since this is the last window's error."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The steady state of a network under one policy. States are `[counter, particle]`."""

    space: Space
    steady: SteadyState
    outputs: Floats
    """`[column, state]`: what the policy returns."""

    @property
    def model(self) -> Model:
        return self.space.model

    @property
    def states(self) -> Floats:
        return self.space.states

    @property
    def probabilities(self) -> Floats:
        return self.steady.probabilities

    @cached_property
    def totals(self) -> Floats:
        """What accrues per unit time, in the layout of `Columns`."""
        return Columns.of(self.model).accrual(self.states, self.outputs) @ self.probabilities

    @property
    def cost_rate(self) -> float:
        return self.steady.cost_rate

    def values(self, states: Floats) -> Floats:
        """`[particle]`: the extra cost of starting in each state, up to a constant."""
        return self.steady.values[self._index(states)]

    def share_values(self, states: Floats) -> Floats:
        """`[column, particle]`: what a unit of each column's share costs per unit time, now and later."""
        if not self.space.whole:
            raise TooLarge("the network has too many states for exact values of actions")
        index, choices, graph = self._index(states), self.model.choices, self.space.graph
        values = self.steady.values
        gains = self.space.by_move(values[graph.target] - values[graph.source])[:, index]
        shares, worth = choices.shares(states, self.outputs[:, index]), np.zeros((len(choices), len(index)))
        for column in range(len(choices)):
            rates, cost = self.model.effects(column, states, shares)
            worth[column] = cost + (rates * gains).sum(0, where=rates != 0)
        return worth

    def advantages(self, states: Floats) -> Floats:
        """`[controlled event, particle]`: what rejecting costs beyond accepting; 0 without a choice."""
        rates = self.model.choices.offer_rates(states, self.outputs[:, self._index(states)])
        gaps = -self.share_values(states)[: len(rates)]
        return np.divide(gaps, rates, out=np.zeros_like(gaps), where=rates > 0)

    @cached_property
    def slopes(self) -> Floats:
        """`[parameter, column]`: the derivatives of `totals`.

        They are NaN for a parameter that makes a rate zero at its present value, since the states that a
        small rate would lead to are not among these.
        """
        model, moving, stopping = self.model, [], []
        still = (model.rates(self.states, self.outputs) == 0) & (self.probabilities > 0)
        for index in range(len(model.parameters)):
            rates = Evaluator(derivatives(model.move_flows, "parameter", index))(self.states, self.outputs)
            moving.append(self.space.on_edges(rates))
            stopping.append(rates[still].any())
        slopes = Columns.of(model).slopes(
            self.states, self.outputs, self.probabilities, self.steady.scores(moving)
        )
        slopes[stopping] = np.nan
        return slopes

    @cached_property
    def at_edge(self) -> float:
        """The probability of the states from which the policy's chain would leave the window."""
        leaving = self.space.cut & (self.model.rates(self.states, self.outputs) > 0)
        return float(self.probabilities @ leaving.any(0))

    def _index(self, states: Floats) -> Ints:
        index = self.space.found.index(states)
        for state in states.T[index < 0]:
            raise TooLarge(f"the exact solution does not cover the state {self.model.describe(state)}")
        return index


def solve(
    network: Network, policy: nn.Module | None = None, *, cover: Floats | None = None, cheap: bool = False
) -> Solution:
    """Solve a network exactly, or raise `TooLarge` past the limits in `torchfv.exact.space`.

    Unbounded counters are cut off at a window, which is widened until the result no longer depends on it.

    Args:
        network: what to solve.
        policy: the policy; by default every event is accepted, and the open options share evenly.
        cover: states `[counter, particle]` that the window must hold.
        cheap: lower the limits to a fraction of a second's work.
    """
    model, effort = network.model, CHEAP if cheap else FULL
    outputs = partial(outputs_of, model, policy)

    def under(window: Window) -> Solution:
        try:
            space = whole_space(model, window, effort)
        except TooLarge:
            if not len(model.choices):
                raise
            space = build_space(model, window, effort, outputs)
        chosen = outputs(space.states)
        return Solution(space, space.steady_state(chosen), chosen)

    return widening(model, under, _leaking, _totals_settled, cover)


def optimum(network: Network, *, cheap: bool = False) -> Solution:
    """The policy of least cost. At the edge of the window it rejects, or takes another option, if it can."""
    model = network.model

    def under(window: Window) -> Solution:
        space = whole_space(model, window, CHEAP_TO_REPEAT if cheap else FULL)
        outputs, steady = best_policy(space)
        return Solution(space, steady, outputs)

    return widening(model, under, _hemmed_in, _optimum_settled)


def outputs_of(model: Model, policy: nn.Module | None, states: Floats) -> Floats:
    """`[column, particle]`; without a policy they are the default, and torch is not loaded."""
    if policy is None or not len(model.choices):
        return model.choices.outputs(states, None)
    from torchfv.policies.call import acceptance

    return acceptance(policy, states, len(model.choices))


def _leaking(solution: Solution) -> int:
    return solution.states.shape[1] if solution.at_edge else 0


def _hemmed_in(solution: Solution) -> int:
    """As `_leaking`, but a move that the best policy forgoes only for want of room counts too."""
    return solution.states.shape[1] if _short_of_room(solution) else 0


def _short_of_room(solution: Solution) -> float:
    return float(solution.probabilities @ solution.space.cut.any(0))


def _optimum_settled(solution: Solution, last: Solution) -> bool:
    cost = solution.cost_rate
    if _short_of_room(solution) > _TRUNCATION_ERROR or not (cost > 0 or solution.model.is_free()):
        return False
    return abs(cost - last.cost_rate) <= _TRUNCATION_ERROR * cost


def _totals_settled(solution: Solution, last: Solution) -> bool:
    if solution.at_edge > _TRUNCATION_ERROR:
        return False
    model, columns, totals = solution.model, Columns.of(solution.model), solution.totals
    if (totals[COST] == 0 and not model.is_free()) or not totals[columns.in_target].all():
        return False
    unseen = [columns.expressions[column] for column in columns.measured if totals[column] == 0]
    if beyond(model, unseen, Box(*_reached(solution))):
        return False
    tolerances = np.where(np.arange(columns.size) < columns.in_target.stop, _TRUNCATION_ERROR, _BULK_ERROR)
    return bool((np.abs(totals - last.totals) <= tolerances * np.abs(totals)).all())


def _reached(solution: Solution) -> Floats:
    """`[2, counter]`: the network's own bounds, and where it has none the furthest values in the window."""
    bounds = np.array([solution.model.lower_bounds, solution.model.upper_bounds])
    return np.where(np.isfinite(bounds), bounds, [solution.states.min(1), solution.states.max(1)])
