"""Absorption sets: the user's, or one for each direction in which cost lies."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import nn

from torchfv.arrays import Bools, Floats
from torchfv.engine.columns import COST
from torchfv.engine.interface import Engine
from torchfv.engine.score import Score
from torchfv.errors import InputError
from torchfv.estimators.fv.movers import blocking_sizes
from torchfv.estimators.fv.occupation import Occupation
from torchfv.model.model import Model
from torchfv.policies.accept_all import AcceptAll

_OUT_OF_SIGHT = 1e-3
"""Cost that was not seen is taken to be this much rarer than the furthest state that was."""
_COMMON = 0.01
"""Plain chains see a cost of this probability well enough without particles."""
_FEWEST_STEPS_OUTSIDE = 500
"""Fewer would give too few cycles to measure."""


@dataclass(frozen=True)
class Direction:
    """A load that grows towards some cause of cost."""

    score: Score
    edge: float = math.inf
    """The load from which on the cause is in full effect."""


@dataclass(frozen=True)
class Absorption:
    """Absorption sets, each given by a height that is negative just inside it.

    Each set has a particle system of its own. A state outside several is counted only by the one in which it
    is highest, and a state inside all of them by the plain chains.
    """

    sets: Sequence[Callable[[Floats], Floats]]
    sizes: Floats | None = None
    """`[counter]`: J, if the one set is that of the states with every x below its J."""

    def heights(self, states: Floats) -> Floats:
        """`[set, particle]`."""
        return np.array([height(states) for height in self.sets]).reshape(len(self.sets), states.shape[1])

    def height(self, states: Floats) -> Floats:
        return self.heights(states).max(0) if self.sets else -np.ones(states.shape[1])

    def outside(self, which: int, states: Floats) -> Bools:
        return self.sets[which](states) >= 0

    def owns(self, which: int, states: Floats) -> Bools:
        return self.heights(states).argmax(0) == which


def box(sizes: Floats) -> Absorption:
    """The states in which every counter is below its size."""
    return Absorption([lambda states: (states - sizes[:, None]).max(0)], sizes)


def fixed_set(engine: Engine, size: float | Sequence[float]) -> Absorption:
    """A number bounds every counter of a network, or the score of a black box."""
    if isinstance(size, Sequence) or engine.model:
        return box(np.ceil(_per_counter("absorption", size, engine)))
    return Absorption([partial(_height, directions(engine)[0].score, size, 1.0)])


def fractional_set(engine: Engine, fraction: float | Sequence[float]) -> Absorption:
    """J = ceil(fraction x K) for each counter that has a blocking size K."""
    sizes = blocking_sizes(engine.model, engine.policy) if engine.model else np.array([np.inf])
    if np.isinf(sizes).all():
        raise InputError(
            "estimator.absorption_fraction: needs a network with a limit or a threshold policy; "
            "give estimator.absorption"
        )
    return box(np.maximum(np.ceil(_per_counter("absorption_fraction", fraction, engine) * sizes - 1e-9), 1))


def _per_counter(key: str, value: float | Sequence[float], engine: Engine) -> Floats:
    counters = len(engine.initial)
    if isinstance(value, Sequence) and len(value) != counters:
        raise InputError(f"estimator.{key}: needs one number or {counters}, one a counter; got {len(value)}")
    return np.broadcast_to(np.asarray(value, dtype=float), counters)


def choose_levels(directions: Sequence[Direction], seen: Occupation, steps: int) -> Floats:
    """`[direction, (J, span)]` for chains of `steps` steps in all; the cost lies about `span` beyond J.

    With a share q of the steps outside the set and p at the cost, cycles take about 1 / q events and
    particles about sqrt(q / p), so q is best near the cube root of p. J is inf if the cost is not rare.
    """
    levels = np.empty((len(directions), 2))
    for row, direction in zip(levels, directions, strict=True):
        loads, ranks = np.unique(direction.score(seen.states), return_inverse=True)
        above = np.bincount(ranks, seen.steps)[::-1].cumsum()[::-1] / seen.steps.sum()
        bounded = direction.edge < math.inf
        reached = loads[-1] >= direction.edge if bounded else seen.totals[COST, ranks == ranks.max()].any()
        rarity = above[loads >= min(direction.edge, loads[-1])][0] * (1.0 if reached else _OUT_OF_SIGHT)
        usable = (above < 0.6) & (above * steps > _FEWEST_STEPS_OUTSIDE) & (loads <= direction.edge)
        best = np.where(usable, np.abs(np.log(2 * above / rarity ** (1 / 3))), np.inf).argmin()
        size = loads[best] if usable.any() and not (bounded and rarity > _COMMON) else math.inf
        row[:] = size, direction.edge - loads[best] + 1 if bounded else np.ptp(loads)
    return levels


def chosen_sets(directions: Sequence[Direction], levels: Floats) -> Absorption:
    pairs = zip(directions, levels.tolist(), strict=True)
    return Absorption(
        [
            partial(_height, direction.score, size, span)
            for direction, (size, span) in pairs
            if size < math.inf
        ]
    )


def _height(score: Score, size: float, span: float, states: Floats) -> Floats:
    return (score(states) - size) / span


def directions(engine: Engine) -> list[Direction]:
    """One for each limit, target and counter that the policy may stop; or else the score, or the sum."""
    system, counters = engine.system, len(engine.initial)
    found = _network_directions(engine.model, engine.policy) if engine.model else []
    load = getattr(system, "score", np.ones(counters))
    return found or [Direction(Score(load))]


def _network_directions(model: Model, policy: nn.Module) -> list[Direction]:
    found = []
    for limit in model.limits:
        if len(rises := (demands := model.changes @ limit.weights)[demands > 0]):
            found.append(Direction(Score(limit.weights), limit.bound - rises.min() + 1))
    found += [Direction(Score(load.weights), load.bound) for load in model.target_loads]
    if not isinstance(policy, AcceptAll):
        sizes, room = blocking_sizes(model, policy), model.upper_bounds
        for counter in np.unique(model.choices.own_counters):
            if sizes[counter] < room[counter] or np.isinf(room[counter]):
                found.append(Direction(Score(np.eye(1, len(sizes), counter)[0]), sizes[counter] - 1))
    return found
