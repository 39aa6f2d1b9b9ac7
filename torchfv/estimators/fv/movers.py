"""Movers that record whole paths, for algorithms whose particles look at one another's past.

Both kinds follow the same law. One calls `Engine.step`; the other lists the jumps of a small network once,
and then follows a single chain as fast as a batch.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import nn

from torchfv.arrays import Bools, Floats, Ints
from torchfv.engine.columns import TIME, accrual_rates
from torchfv.engine.interface import Engine
from torchfv.estimators.fv import kernels as paths
from torchfv.estimators.fv.kernels import ALIVE, AT, BEGIN, CLOCK, DONOR, END, KILLED, LAST, PREVIOUS
from torchfv.jit import call
from torchfv.model.expressions.expression import FALSE
from torchfv.model.model import Model
from torchfv.policies.call import acceptance
from torchfv.policies.threshold import Threshold
from torchfv.runtime import Runtime

MAX_LISTED_JUMPS = 2**19
"""States times moves. Listing them takes a fraction of a second, and learning does it at every update."""


@dataclass(frozen=True)
class Sites:
    """The places in which stays are made. One state may be listed many times."""

    states: Floats  # [counter, site]
    totals: Floats  # [column, site] of `Columns`, for one step
    holding: Floats
    """`[site]`: the mean of the exponential stay. A black box need not be memoryless in its own time, so
    its particles run on a clock that ticks at rate one, and its own time is only a column of `totals`."""


@dataclass(frozen=True)
class Stretch:
    """Part of the paths of some chains. No step has been taken from the last row yet."""

    sites: Sites
    index: Ints  # [step + 1, chain]

    @property
    def ends(self) -> Floats:
        return self.sites.states[:, self.index[-1]]

    def then(self, other: Stretch) -> Stretch:
        if other.sites is self.sites:
            return Stretch(self.sites, np.vstack([self.index[:-1], other.index]))
        first, second = self.sites, other.sites
        sites = Sites(
            np.hstack([first.states, second.states]),
            np.hstack([first.totals, second.totals]),
            np.hstack([first.holding, second.holding]),
        )
        return Stretch(sites, np.vstack([self.index[:-1], other.index + len(first.holding)]))


class Swarm:
    """Particles in continuous time, and a log of their stays since the last `clear`.

    `outside` says which of some states lie outside the absorption set, and `spared` which listed sites do.
    """

    spared: Bools

    def __init__(self, positions: Floats, outside: Callable[[Floats], Bools], stays: int) -> None:
        self.particles = np.zeros((positions.shape[1], AT + len(positions)))
        self.particles[:, DONOR], self.particles[:, AT:] = ALIVE, positions.T
        self.outside = outside
        self.log = np.empty((stays, self.particles.shape[1]))
        self.clear()

    def clear(self) -> None:
        self.particles[:, LAST], self.size = -1, 0
        self.totals: list[Floats] = []

    def reserve(self, stays: int) -> None:
        if self.size + stays > len(self.log):
            self.log = np.vstack([self.log, np.empty((self.size + stays, self.log.shape[1]))])


class Mover(Protocol):
    chains: int
    """How many chains to run side by side."""
    threaded: bool
    """Whether its calls are long enough for threads to gain from them. If not, runs need processes."""

    def wander(self, states: Floats, steps: int, seed: int) -> Stretch:
        """Run one chain from each of `states`."""

    def swarm(self, states: Floats, outside: Callable[[Floats], Bools], stays: int) -> Swarm:
        """Particles that are killed where `outside` is false, with room for `stays` in their log."""

    def advance(self, swarm: Swarm, movers: Ints, until: float, seed: int) -> None:
        """Take some steps with the particles `movers`, stopping each when it is killed or at `until`."""

    def stays(self, swarm: Swarm) -> tuple[Sites, Ints]:
        """The site of each stay in the log."""

    def pace(self, states: Floats) -> float:
        """About the shortest mean stay of particles that start from `states`."""


def make_mover(engine: Engine, runtime: Runtime) -> Mover:
    """Return the mover that suits the engine."""
    if engine.model and engine.compiled:
        model = engine.model
        sides = blocking_sizes(model, engine.policy) + 1
        plain = model.fault is FALSE and (model.lower_bounds >= 0).all()  # Every state of the box is valid.
        if plain and math.prod(sides.tolist()) * len(model.moves) <= MAX_LISTED_JUMPS:
            mover = ListedMover(model, engine.policy, sides.astype(np.int64), runtime)
            if mover.closed:
                return mover
    return SteppingMover(engine)


def blocking_sizes(model: Model, policy: nn.Module) -> Floats:
    """`[counter]`: the value at which limits or thresholds stop each counter, or inf."""
    sizes = np.full(len(model.counters), -np.inf)
    if isinstance(policy, Threshold):
        np.maximum.at(sizes, model.choices.own_counters, np.ceil(policy.theta.tolist()) + 1)
    return np.maximum(np.minimum(model.upper_bounds, np.abs(sizes)), model.initial)


class SteppingMover:
    """Moves any system with `Engine.step`. A position is a state, and every stay is a site of its own."""

    chains = 1024
    """Enough to hide the cost of a call."""
    threaded = False

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def wander(self, states: Floats, steps: int, seed: int) -> Stretch:
        visited, totals = [states], []
        for step_seed in np.random.default_rng(seed).integers(2**63, size=steps).tolist():
            after, accrued = self._step(visited[-1], step_seed)
            visited.append(after)
            totals.append(accrued)
        sites = self._sites(np.hstack(visited), np.hstack([*totals, np.zeros_like(totals[0])]))
        return Stretch(sites, np.arange(len(sites.holding)).reshape(steps + 1, -1))

    def swarm(self, states: Floats, outside: Callable[[Floats], Bools], stays: int) -> Swarm:
        return Swarm(states, outside, stays)

    def advance(self, swarm: Swarm, movers: Ints, until: float, seed: int) -> None:
        rng, count = np.random.default_rng(seed), len(movers)
        swarm.reserve(count)
        rows, stays = swarm.particles.take(movers, axis=0), swarm.log[swarm.size : swarm.size + count]
        after, totals = self._step(rows[:, AT:].T, int(rng.integers(2**63)))
        ends = np.minimum(rows[:, CLOCK] + self._holding(totals) * rng.standard_exponential(count), until)
        stays[:] = rows
        stays[:, BEGIN], stays[:, PREVIOUS], stays[:, END] = rows[:, CLOCK], rows[:, LAST], ends
        jumped = ends < until
        rows[:, AT:] = np.where(jumped, after, rows[:, AT:].T).T
        rows[:, CLOCK], rows[:, LAST] = ends, np.arange(swarm.size, swarm.size + count)
        rows[jumped & ~swarm.outside(after), DONOR] = KILLED
        swarm.particles[movers] = rows
        swarm.size += count
        swarm.totals.append(totals)

    def stays(self, swarm: Swarm) -> tuple[Sites, Ints]:
        states = np.ascontiguousarray(swarm.log[: swarm.size, AT:].T)
        return self._sites(states, np.hstack(swarm.totals)), np.arange(swarm.size)

    def pace(self, states: Floats) -> float:
        return float(self._holding(self._step(states[:, : self.chains], 0)[1]).min())

    def _step(self, states: Floats, seed: int) -> tuple[Floats, Floats]:
        step = self._engine.step(torch.from_numpy(states.T), seed)
        return step.states.numpy().T, step.totals.numpy().T

    def _sites(self, states: Floats, totals: Floats) -> Sites:
        return Sites(states, totals, self._holding(totals))

    def _holding(self, totals: Floats) -> Floats:
        return totals[TIME] if self._engine.model else np.ones(totals.shape[1])


class ListedMover:
    """Moves a network whose states fit in a small box. A position is the number of a site."""

    chains = 8
    """Enough for their table look-ups to overlap."""
    threaded = True

    def __init__(self, model: Model, policy: nn.Module, sides: Ints, runtime: Runtime) -> None:
        self._sides, self._runtime = sides, runtime
        box = np.indices(tuple(sides), dtype=float).reshape(len(sides), -1)
        possible = model.within_limits(box) & (box >= model.lower_bounds[:, None]).all(0)
        states = box[:, possible]
        self._numbers = np.where(possible, possible.cumsum() - 1, -1)
        passing = acceptance(policy, states, len(model.choices))
        rates = model.rates(states, passing)
        moves = np.flatnonzero(rates.any(1)) if rates.any() else np.zeros(1, np.int64)
        after = np.stack([model.after(states, np.full(states.shape[1], move)) for move in moves], axis=2)
        after = np.where(rates[moves].T > 0, after, states[:, :, None])
        cumulative = rates[moves].T.cumsum(1)
        holding = 1 / np.where(cumulative[:, -1] > 0, cumulative[:, -1], 1.0)
        self._chances = np.ascontiguousarray(cumulative / (1 / holding)[:, None])
        self._chances[cumulative == cumulative[:, -1:]] = 1.0
        self._successors = np.ascontiguousarray(self._number(after))
        self._sites = Sites(states, accrual_rates(model, states, passing) * holding, holding)
        self._initial = int(self._number(model.initial[:, None])[0])
        self._reachable = call(runtime, paths.reachable, self._successors, self._initial)
        self.closed = not self._reachable[-1]

    def wander(self, states: Floats, steps: int, seed: int) -> Stretch:
        starts = self._number(states)
        starts[~self._reachable[starts]] = self._initial  # They were left by an earlier policy.
        self._runtime.spend(steps * len(starts))
        index = call(self._runtime, paths.wander, self._chances, self._successors, starts, steps, seed)
        return Stretch(self._sites, index)

    def swarm(self, states: Floats, outside: Callable[[Floats], Bools], stays: int) -> Swarm:
        swarm = Swarm(self._number(states)[None].astype(float), outside, stays)
        swarm.spared = outside(self._sites.states)
        return swarm

    def advance(self, swarm: Swarm, movers: Ints, until: float, seed: int) -> None:
        swarm.reserve(1)
        jumps = (self._chances, self._successors, self._sites.holding, swarm.spared)
        swarm.size, events = call(
            self._runtime, paths.advance, *jumps, swarm.particles, movers, swarm.log, swarm.size, until, seed
        )
        self._runtime.spend(events)

    def stays(self, swarm: Swarm) -> tuple[Sites, Ints]:
        return self._sites, swarm.log[: swarm.size, AT].astype(np.int64)

    def pace(self, states: Floats) -> float:
        return float(self._sites.holding.min())

    def _number(self, states: Floats) -> Ints:
        """The site of each state `[counter, ...]`, or -1."""
        inside = (self._sides > states.T).all(-1).T
        cells = np.ravel_multi_index(tuple(states.astype(np.int64)), tuple(self._sides), mode="clip")
        return np.where(inside, self._numbers[cells], -1)
