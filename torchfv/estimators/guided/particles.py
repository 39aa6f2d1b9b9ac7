"""A weighted ensemble (Huber and Kim 1996) whose steps are tilted, and whose bins are levels of a value.

Each turn, every particle runs a short segment under the value's tilt. The ends are scored in one batch, and
each replica is resampled. Weights keep their expectations throughout, whatever the value, so the value
decides only the variance. With a horizon, fresh particles start at each turn and the finished ones leave,
so that the ensemble is again a steady flow.
"""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchfv.arrays import Floats
from torchfv.engine.interface import Engine
from torchfv.engine.segment import Moved, Segment
from torchfv.estimators.guided.value import Look, Value
from torchfv.runtime import Runtime, State


def K(name, default):
    return type(default)(os.environ.get(name, default))


POINTS = 64
"""Hits are counted in this many equal parts of a horizon."""

_WIDTH, _FLATTENING, _BY_WEIGHT = K("WIDTH", 0.7), K("FLAT", 0.4), K("BYW", 0.15)
"""Bins span a factor of two in the value. If that were exact they should get particles by weight x value;
this power of it leaves some where the value is underrated. The last share goes by weight alone."""
_WINDOW = K("WIN", 2.0)
"""Every split or roulette adds noise, which mounts up over a long way. So neither is done for less than this."""
_LOWEST = -12.0
"""All states whose value is further below the mean share a bin."""
_CELL_REACH, _CELL_LINEAR = 63, 16
"""A counter has so many cells either side of its mean, which widen after so many."""
_FORCED = {True: 0.3, False: K("FORCED", 0.05)}
"""The odds that a segment is forced, for a particle that is kept to explore and for another."""
_SLICES, _FRESH = K("SLICES", 16), 16
"""A network's segment spans at most this part of the horizon, and this part of the particles start afresh."""
_HEAVY = 0.1
"""A particle with this share of the mean weight stands for typical states, and has the age 0."""


@dataclass(frozen=True)
class Population:
    """The particles of some replicas, as tensors `[replica, particle, ...]`."""

    states: Tensor
    weights: Tensor
    clocks: Tensor
    """The share of the horizon that has passed."""
    ages: Tensor
    """The segments since it started, or since its ancestors were typical."""
    exploring: Tensor
    """Whether it was kept for the sake of its cells, and not of its value."""
    marks: Tensor
    """`[..., 2, parameter]`: derivatives of the log weight over two spans, which take turns to start again."""

    @classmethod
    def at(cls, states: Tensor, marks: int = 0) -> Population:
        """Replicas of weight 1."""
        zeros = states.new_zeros(states.shape[:2])
        return cls(
            states,
            zeros + 1 / zeros.shape[1],
            zeros,
            zeros,
            zeros > 0,
            zeros.new_zeros(*zeros.shape, 2, marks),
        )

    @classmethod
    def from_state(cls, state: State, device: str) -> Population:
        return cls(**{key: one.to(device) for key, one in state.items()})

    @classmethod
    def join(cls, parts: list[Population], dim: int) -> Population:
        return cls(
            *(torch.cat(own, dim) for own in zip(*(vars(part).values() for part in parts), strict=True))
        )

    def split(self, parts: int) -> list[Population]:
        return [
            Population(*own) for own in zip(*(one.chunk(parts) for one in vars(self).values()), strict=True)
        ]

    def take(self, rows: Tensor) -> Population:
        """The particles `rows` `[replica, particle]`, which count through all replicas."""
        picked = (one.flatten(0, 1).index_select(0, rows.flatten()) for one in vars(self).values())
        return Population(*(one.unflatten(0, rows.shape) for one in picked))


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
    exploring: float
    """The share of the particles that are kept in rare cells."""
    axes: Tensor
    widths: Tensor
    """The inputs that are cut into cells, and the width of a cell on each."""
    across: Tensor
    """`[input, plane]`: further axes, in typical deviations. A cost on one side may have a like one on the other."""
    floor: float
    """Lighter particles cannot matter, and are not kept to explore."""
    memory: int
    """The turns after which marks start again."""


class Turn(NamedTuple):
    """One segment of all particles and the selection after it, with the replicas run together."""

    starts: Look
    before: Population
    moved: Moved
    ends: Look
    clocks: Tensor
    alive: Tensor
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
    now: Population,
    turns: range,
    seed: int,
    keep: range,
) -> tuple[Population, Harvest]:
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
        ends = value.look(after.states.flatten(0, 1), after.clocks.flatten())
        parents, weights, exploring = select(after.weights, ends, value.centre, rules, size, rng)
        if turn in keep:
            factors = weights.flatten() / after.weights.flatten()[parents.flatten()]
            kept = (one._replace(gains=None) for one in (starts, ends))
            # A simulator's hit ends in the target. A network's starts there, and was paid at that start.
            alive = after.weights > 0 if ends.gains is not None else after.clocks <= 1 + _ON_TIME
            harvest.turns.append(
                Turn(next(kept), now, moved, next(kept), after.clocks, alive, parents, factors)
            )
        now, rows = replace(after.take(parents), weights=weights, exploring=exploring), parents.flatten()
        gains = None if ends.gains is None else ends.gains.index_select(0, rows)
        starts = Look(
            ends.inputs.index_select(0, rows), ends.soft.index_select(1, rows), ends.logs[rows], gains
        )
    return now, harvest


def doubled(now: Population) -> Population:
    """Two copies of each particle."""
    rows = torch.arange(now.weights.numel(), device=now.weights.device).view_as(now.weights)
    twice = now.take(rows.repeat_interleave(2, 1))
    return replace(twice, weights=twice.weights / 2)


def select(
    weights: Tensor, look: Look, centre: Tensor, rules: Rules, size: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Resample each replica systematically, in order of value, to `size` particles.

    Returns the parents, the new weights, and whether each new particle is kept to explore.
    """
    logs = look.logs.view_as(weights).clamp(_LOWEST, 700)
    bins = ((logs - _LOWEST) / _WIDTH).long()
    masses = _sums(bins, weights)
    shares = _normalised(_sums(bins, weights * logs.exp()) ** _FLATTENING)
    guided = (1 - _BY_WEIGHT) * weights / masses.gather(1, bins).clamp(min=1e-305) * shares.gather(1, bins)
    guided += _BY_WEIGHT * _normalised(weights)
    rare = rules.exploring * _by_cells(guided * (weights > rules.floor), look.inputs, centre, rules)
    copies, order = _windowed(_normalised(guided + rare) * size), logs.argsort(dim=1, stable=True)
    marks = torch.from_numpy(np.arange(size) + rng.random((len(weights), 1))).to(weights)
    ends = copies.gather(1, order).cumsum(1)
    parents = order.gather(
        1, torch.searchsorted(ends, marks * (ends[:, -1:] / size * (1 - 1e-15)), right=True)
    )
    first = weights.shape[1] * torch.arange(len(weights), device=weights.device)[:, None]
    return first + parents, (weights / copies).gather(1, parents), (rare > guided).gather(1, parents)


def _windowed(copies: Tensor) -> Tensor:
    """Leave alone each particle that is due about one copy, if the others can make up the difference."""
    near = (copies > 1 / _WINDOW) & (copies < _WINDOW)
    scales = (copies.sum(1, keepdim=True) - near.sum(1, keepdim=True)) / (copies * ~near).sum(1, keepdim=True)
    return torch.where((scales > 1 / 2) & (scales < 2), torch.where(near, 1.0, copies * scales), copies)


def _by_cells(shares: Tensor, inputs: Tensor, centre: Tensor, rules: Rules) -> Tensor:
    """Shares that give the same to each axis, and within it to each of its cells that has any `shares`.

    This keeps particles wherever a single counter is far out, and so finds causes that no term names.
    """
    offsets = ((inputs - centre).index_select(1, rules.axes) / rules.widths).float()
    offsets = torch.cat(
        [offsets, offsets.norm(dim=1, keepdim=True), (2 * (inputs - centre) @ rules.across).float()], 1
    )
    places = (offsets * offsets.abs().div_(_CELL_LINEAR).add_(1).rsqrt_()).clamp_(-_CELL_REACH, _CELL_REACH)
    cells = places.add_(_CELL_REACH + 0.5).long().view(*shares.shape, -1).transpose(1, 2)
    masses = shares.new_zeros(*cells.shape[:2], 2 * _CELL_REACH + 1).scatter_add_(
        2, cells, shares[:, None].expand_as(cells)
    )
    scales = torch.where(masses > 0, 1 / (masses * (masses > 0).sum(2, keepdim=True)).clamp(min=1e-300), 0.0)
    return shares * scales.gather(2, cells).mean(1)


def _segment(value: Value, rules: Rules, now: Population, look: Look, rng: np.random.Generator) -> Segment:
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
        lures=lambda states, rows: value.lures(states, clocks[rows]),
        marks=now.marks.shape[3],
    )


_ON_TIME = 1e-12


def _renormalised(after: Population) -> Population:
    """Take the noise in a replica's total weight out of its heavy particles, which it came from.

    Dividing all weights by the total would pass that noise on to the rare particles, turn after turn, and
    make the estimate too high.
    """
    weights, total = after.weights, after.weights.sum(1, keepdim=True)
    weights = weights * total ** -(weights * total / weights.square().sum(1, keepdim=True)).clamp(max=2)
    return replace(after, weights=weights, ages=after.ages * (weights < _HEAVY / weights.shape[1]))


def _flow(after: Population, moved: Moved, horizon: float, initial: Floats, hits: Floats) -> Population:
    """Count the `hits`, take the weight off the particles that have finished, and add fresh ones of weight 1."""
    clocks, hit = (
        after.clocks + moved.elapsed.view_as(after.clocks) / horizon,
        moved.values.view_as(after.clocks) > 0,
    )
    late = clocks > 1 + _ON_TIME
    points = ((clocks * POINTS - _ON_TIME).ceil() - 1).clamp(0, POINTS - 1).long()
    hits += _sums(points, after.weights * (hit & ~late), POINTS).cpu().numpy()
    fresh = after.states.new_tensor(initial).expand(len(clocks), max(clocks.shape[1] // _FRESH, 1), -1)
    return Population.join(
        [replace(after, clocks=clocks, weights=after.weights * ~(hit | late)), Population.at(fresh)], 1
    )


def _sums(bins: Tensor, amounts: Tensor, size: int = 0) -> Tensor:
    return amounts.new_zeros(len(bins), size or int(bins.max()) + 1).scatter_add_(1, bins, amounts)


def _normalised(amounts: Tensor) -> Tensor:
    return amounts / amounts.sum(1, keepdim=True).clamp(min=1e-305)
