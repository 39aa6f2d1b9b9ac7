"""Weighted particles whose steps are tilted by a value, and which are selected by it.

Each turn, every particle runs a short segment under the value's tilt. The ends are scored in one batch, and
each replica is resampled. Weights keep their expectations throughout, whatever the value, so the value
decides only the variance. With a horizon, fresh particles start at each turn and the finished ones leave,
so that the particles are again a steady flow.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchfv.arrays import Floats
from torchfv.engine.interface import Engine
from torchfv.engine.segment import Moved, Segment
from torchfv.estimators.guided.selection import Marginals, due_copies
from torchfv.estimators.guided.value import Look, Value
from torchfv.particles.population import Population, sums
from torchfv.runtime import Runtime, State

POINTS = 64
"""Hits are counted in this many equal parts of a horizon."""

_FORCED = {True: 0.3, False: 0.05}
"""The odds that a segment is forced, for a particle that is kept to explore and for another."""
_SLICES, _FRESH = 16, 16
"""A network's segment spans at most this part of the horizon, and this part of the particles start afresh."""
_ON_TIME = 1e-12
"""Rounding must not make a step that ends at the horizon late."""
_HEAVY = 0.1
"""A particle with this share of the mean weight stands for typical states, and has the age 0."""


@dataclass(frozen=True)
class Ensemble(Population):
    """The particles of some replicas, as tensors `[replica, particle, ...]`."""

    clocks: Tensor
    """The share of the horizon that has passed."""
    ages: Tensor
    """The segments since its ancestors were typical."""
    exploring: Tensor
    """Whether it was kept for the sake of its cells, and not of its value."""
    marks: Tensor
    """`[..., 2, parameter]`: derivatives of the log weight over two spans, which start again by turns."""

    @classmethod
    def fresh(cls, states: Tensor) -> Ensemble:
        """Replicas of weight 1."""
        zeros = states.new_zeros(states.shape[:2])
        return cls(
            states, zeros + 1 / zeros.shape[1], zeros, zeros, zeros > 0, zeros.new_zeros(*zeros.shape, 2, 0)
        )

    @classmethod
    def from_state(cls, state: State, device: str) -> Ensemble:
        return cls(**{key: one.to(device) for key, one in state.items()})

    def split(self, parts: int) -> list[Ensemble]:
        return [
            Ensemble(*own) for own in zip(*(one.chunk(parts) for one in vars(self).values()), strict=True)
        ]

    def doubled(self) -> Ensemble:
        """Two copies of each particle."""
        rows = torch.arange(self.weights.numel(), device=self.weights.device).view_as(self.weights)
        twice = self.take(rows.repeat_interleave(2, 1))
        return replace(twice, weights=twice.weights / 2)


@dataclass(frozen=True)
class Rules:
    """How particles move and are selected."""

    horizon: float | None
    steps: int
    """The most in a segment."""
    climbs: csr_array | None
    """As for `Segment`."""
    prices: Floats
    """`[column]`: what makes the goals' totals comparable."""
    cells: Marginals
    exploring: float
    """The share of the particles that are kept in rare `cells`."""
    memory: int
    """The turns after which marks start again."""


class Turn(NamedTuple):
    """One segment of all particles and the selection after it, with the replicas run together."""

    starts: Look
    before: Ensemble
    moved: Moved
    ends: Look
    clocks: Tensor
    alive: Tensor
    """Whether each end still has its value to come."""
    parents: Tensor
    factors: Tensor
    """By which selection changed the weight that each new particle took from its parent."""

    def moved_only(self, rows: Tensor) -> Tensor:
        """Some `rows` of the ends, less those of the fresh particles."""
        return rows.unflatten(0, self.alive.shape)[:, : self.parents.shape[1]].flatten(0, 1)


@dataclass
class Harvest:
    """What some turns have added up to, for each replica."""

    totals: Floats
    hits: Floats
    """`[replica, point]`: the weight that has met the target, out of 1 for each turn."""
    turns: list[Turn] = field(default_factory=list)


def advance(
    engine: Engine,
    runtime: Runtime,
    value: Value,
    rules: Rules,
    now: Ensemble,
    turns: range,
    seed: int,
    keep: range,
) -> tuple[Ensemble, Harvest]:
    """Run the `turns`, and return the population and the harvest, which holds the turns in `keep`."""
    rng, (replicas, size), counters = np.random.default_rng(seed), now.weights.shape, now.states.shape[2]
    harvest = Harvest(np.zeros((replicas, engine.columns.size)), np.zeros((replicas, POINTS)))
    starts = value.look(now.states.flatten(0, 1), now.clocks.flatten())
    for turn in turns:
        if runtime.alarm[0]:
            break
        if not turn % rules.memory:
            now = replace(now, marks=torch.stack([now.marks[:, :, 1], 0 * now.marks[:, :, 1]], 2))
        moved = engine.segment(_segment(value, rules, now, starts, rng))
        after = replace(
            now,
            states=moved.states[:, :counters].view_as(now.states),
            weights=now.weights * moved.ratios.view(replicas, size),
            ages=now.ages + 1,
            marks=now.marks + moved.states[:, counters:].view(replicas, size, 1, -1),
        )
        if rules.horizon is None:
            harvest.totals += moved.totals
            after = _renormalised(after)
        else:
            after = _flow(after, moved, rules.horizon, engine.initial, harvest.hits)
        heavy = after.weights >= _HEAVY * after.weights.mean(1, keepdim=True)
        after = replace(after, ages=after.ages * ~heavy)
        ends = value.look(after.states.flatten(0, 1), after.clocks.flatten())
        copies, exploring = due_copies(after.weights, ends, rules.cells, rules.exploring, size)
        selected, parents = replace(after, exploring=exploring).resample(
            copies, rng, ends.logs.view_as(copies).argsort(dim=1, stable=True)
        )
        if turn in keep:
            factors = selected.weights.flatten() / after.weights.flatten()[parents.flatten()]
            kept = (one._replace(gains=None) for one in (starts, ends))
            # A simulator's hit ends in the target. A network's starts there, and was paid at that start.
            alive = after.weights > 0 if ends.gains is not None else after.clocks <= 1 + _ON_TIME
            harvest.turns.append(
                Turn(next(kept), now, moved, next(kept), after.clocks, alive, parents, factors)
            )
        now, rows = selected, parents.flatten()
        gains = None if ends.gains is None else ends.gains.index_select(0, rows)
        starts = Look(
            ends.inputs.index_select(0, rows), ends.soft.index_select(1, rows), ends.logs[rows], gains
        )
    return now, harvest


def _segment(value: Value, rules: Rules, now: Ensemble, look: Look, rng: np.random.Generator) -> Segment:
    """A particle that explores may need short segments or long ones, so it gets any length.

    Others get an odd or an even one, so that a state is not passed over for its parity.
    """
    exploring, clocks = now.exploring.flatten(), now.clocks.flatten()
    powers = torch.from_numpy(rng.uniform(0, 2, len(clocks))).to(clocks).clamp_(max=1)
    steps = torch.where(
        exploring, (rules.steps**powers).round(), (rules.steps - 1 + powers.floor()).clamp(min=1)
    )
    spans = None
    if rules.horizon is not None:
        spans = rules.horizon * (1 + 2 * _ON_TIME - clocks).clamp(
            max=math.inf if look.gains is None else 1 / _SLICES
        )
    return Segment(
        states=now.states.flatten(0, 1),
        weights=now.weights,
        steps=steps.long(),
        prices=rules.prices,
        seed=int(rng.integers(2**63)),
        forced=torch.where(exploring, _FORCED[True], _FORCED[False]) / steps,
        climbs=rules.climbs,
        spans=spans,
        gains=look.gains,
        potentials=lambda states, rows: value.potentials(states, clocks[rows]),
        marks=now.marks.shape[3],
    )


def _renormalised(after: Ensemble) -> Ensemble:
    """Take the noise in a replica's total weight out of its heavy particles, which it came from.

    Dividing all weights by the total would pass that noise on to the rare particles, turn after turn, and
    make the estimate too high. With a horizon even this would, since the heaviest are about to leave.
    """
    weights, total = after.weights, after.weights.sum(1, keepdim=True)
    parts = (weights * total / weights.square().sum(1, keepdim=True)).clamp(max=2)
    return replace(after, weights=weights * total**-parts)


def _flow(after: Ensemble, moved: Moved, horizon: float, initial: Floats, hits: Floats) -> Ensemble:
    """Count the `hits`, take the weight off the finished particles, and add fresh ones of weight 1."""
    clocks = after.clocks + moved.elapsed.view_as(after.clocks) / horizon
    hit = moved.values.view_as(clocks) > 0
    late = clocks > 1 + _ON_TIME
    points = ((clocks * POINTS - _ON_TIME).ceil() - 1).clamp(0, POINTS - 1).long()
    hits += sums(points, after.weights * (hit & ~late), POINTS).cpu().numpy()
    fresh = after.states.new_tensor(initial).expand(len(clocks), max(clocks.shape[1] // _FRESH, 1), -1)
    return Ensemble.join(
        [replace(after, clocks=clocks, weights=after.weights * ~(hit | late)), Ensemble.fresh(fresh)], 1
    )
