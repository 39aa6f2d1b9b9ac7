"""The policy of least cost on a finite set of states, by policy iteration (Howard, 1960)."""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from torchfv.arrays import Bools, Floats
from torchfv.exact import TooLarge
from torchfv.exact.budget import check_clock
from torchfv.exact.space import Space
from torchfv.exact.steady import SteadyState
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.trees import Evaluator
from torchfv.model.model import Model

_TIE = 1e-11
"""Actions whose values differ by less than this share of the sums behind them are equally good."""
_MAX_ACTIONS = 256
"""Decisions that enable the same events are taken together, and each joint action is tried in every state."""


def best_policy(space: Space) -> tuple[Floats, SteadyState]:
    """Return the outputs `[column, state]` of the best policy, and its steady state."""
    model = space.model
    groups = [_Group(space, choices) for choices in _linked_choices(model)]
    shares, tried = model.choices.shares(space.states), set()
    steady = space.steady_state(shares)
    while (key := hash(shares.tobytes())) not in tried:
        tried.add(key)
        source, target = space.graph.source, space.graph.target
        gains = space.by_move(steady.values[target] - steady.values[source])
        sizes = space.by_move(steady.value_sizes[target] + steady.value_sizes[source])
        if sum(group.improve(shares, gains, sizes) for group in groups):
            steady = space.steady_state(shares)
    return shares * model.choices.open(space.states), steady


def _linked_choices(model: Model) -> list[list[range]]:
    """The columns of each controlled event and of each decision, grouped where they enable one transition."""
    choices = model.choices
    units = [range(column, column + 1) for column in range(len(choices.controlled))]
    units += [range(columns.start, columns.stop) for columns in choices.decisions.values()]
    groups = {_mask([unit]): [unit] for unit in units}
    for read in {transition.share.outputs for transition in model.transitions} - {0}:
        joined = [unit for mask in list(groups) if mask & read for unit in groups.pop(mask)]
        groups[_mask(joined)] = joined
    return list(groups.values())


def _mask(units: list[range]) -> int:
    return sum(1 << column for unit in units for column in unit)


class _Group:
    """Choices that are made together, and the transitions that they enable."""

    def __init__(self, space: Space, units: list[range]) -> None:
        model, mask = space.model, _mask(units)
        if math.prod(max(len(unit), 2) for unit in units) > _MAX_ACTIONS:
            raise TooLarge("the network's decisions are too closely linked to find the best policy")
        self._states, self._columns = space.states, [column for unit in units for column in unit]
        # A controlled event has one column, and is accepted or rejected. A decision takes one of its options.
        picks = product(*(np.eye(max(len(unit), 2), len(unit)) for unit in units))
        self._actions = np.array([np.concatenate(pick) for pick in picks])
        flows = [(one, flow) for one, flow in zip(model.transitions, model.shared_flows, strict=True)]
        own = [(one, flow) for one, flow in flows if one.share.outputs & mask]
        cost = ex.total(flow * model.finite(one.cost, one) for one, flow in own)
        self._accrual = Evaluator([cost, *(flow for one, flow in own if one.change)])
        self._moves = [number for number, move in enumerate(model.moves) if move.share.outputs & mask]
        self._cut = space.cut[self._moves]
        self._closed = ~model.choices.open(space.states)[self._columns]
        self._closed[np.array(self._columns) < len(model.choices.controlled)] = False

    def improve(self, shares: Floats, gains: Floats, sizes: Floats) -> bool:
        """Switch `shares` to the best action wherever it is better, and say whether it was anywhere.

        `gains` `[move, state]` are changes of value, and `sizes` what their rounding errors are relative to.
        An action whose move is cut off would discard a job for free, so it is taken only if all are such.
        """
        gains, sizes, trial = gains[self._moves], sizes[self._moves], shares.copy()
        best, scale, escapes = self._value(shares, gains, sizes)
        chosen = np.full(len(best), -1)
        for number, action in enumerate(self._actions):
            trial[self._columns] = action[:, None]
            value, size, escaping = self._value(trial, gains, sizes)
            cheaper = (best - value > _TIE * (scale + size)) & (escaping == escapes)
            better = (cheaper | (escapes & ~escaping)) & ~self._closed[action > 0].any(0)
            best[better], escapes[better], chosen[better] = value[better], escaping[better], number
        switched = np.flatnonzero(chosen >= 0)
        shares[np.array(self._columns)[:, None], switched] = self._actions[chosen[switched]].T
        return bool(len(switched))

    def _value(self, shares: Floats, gains: Floats, sizes: Floats) -> tuple[Floats, Floats, Bools]:
        """The cost plus the change of value per unit time, its size, and whether a move is cut off."""
        check_clock()
        accrual = self._accrual(self._states, shares)
        cost, rates, moving = accrual[0], accrual[1:], accrual[1:] > 0
        value, size = (cost + (rates * part).sum(0, where=moving) for part in (gains, sizes))
        return value, size, np.any(moving & self._cut, axis=0)
