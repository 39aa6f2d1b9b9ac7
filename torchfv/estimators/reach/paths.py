"""Paths with clocks, split and thinned by weight on their way to a target.

A cell is a level of the score in a slice of the time. A pilot keeps equally many particles in each cell, as
a weighted ensemble (Huber and Kim 1996), and its flows give each cell an importance. The estimate then keeps
weight times importance level, as with the weight windows of particle transport. It is unbiased for any score.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import splu

from torchfv.arrays import Bools, Floats, Ints
from torchfv.engine.columns import COST, TIME
from torchfv.engine.interface import Engine
from torchfv.engine.score import Score
from torchfv.estimators.goals import RAREST
from torchfv.estimators.reach.passage import Passage
from torchfv.model.network import Network
from torchfv.resampling import systematic
from torchfv.runtime import Runtime

REPLICAS = 32
"""Enough for Student's interval to be within 4% of the normal one. They share a batch, so cost nothing."""
POINTS = 64
"""Hits are counted in this many equal parts of the time."""

_SLICES = 32
"""Of the time. A chance that falls by 1e15 over the span then changes threefold within one."""
_LEVELS_PER_UNIT, _FEWEST_LEVELS, _MOST_LEVELS = 3, 64, 400
"""The score is a logarithm, so a level is a factor of 1.4. When time is short it is too flat for that."""
_PILOT_PARTICLES = 4096
"""Fewer would make a step no quicker."""
_FORCED = 0.1
"""The odds on unlikely jumps, as in exploration."""
_UNEVEN = 0.5
"""Forcing adds a relative variance of about its odds, so it is for levels where a step adds more."""
_FORCED_PER_LEVEL = 8.0
"""That variance adds up along a path, so one is forced at most about this often in each level."""
_HEAVIEST = 16.0
"""No weight grows past this many times a path's first, since the pilot may have undervalued a cell."""
_LOOK_EVERY = 8
"""Steps between looks for particles in a final state."""


@dataclass(frozen=True)
class Particles:
    """Arrays `[..., particle]`."""

    states: Floats
    clocks: Floats
    weights: Floats
    replicas: Ints

    def __len__(self) -> int:
        return len(self.clocks)

    def take(self, rows: Ints, weights: Floats | None = None) -> Particles:
        """The particles `rows`, with new `weights` if those are given."""
        weights = self.weights[rows] if weights is None else weights
        return Particles(self.states.take(rows, axis=1), self.clocks[rows], weights, self.replicas[rows])

    def reweighted(self, weights: Floats, rng: np.random.Generator) -> tuple[Particles, Ints]:
        """Split or thin each particle to copies of its new weight, and return their parents too."""
        parents = np.repeat(np.arange(len(self)), systematic(self.weights / weights, rng))
        return self.take(parents, weights[parents]), parents


class Windows(NamedTuple):
    """What the pilot has learned."""

    importance: Floats
    """`[cell]`: the chance of a hit from there."""
    forced: Floats
    """`[cell]`: the odds with which unlikely jumps are worth forcing."""
    rough: float
    """The probability of the target."""


class Paths:
    """Simulates the way to a target up to the time `span`.

    Args:
        engine: of the restarted system of `passage`, at the rate 0.
        score: grows towards the target; None for plain paths.
    """

    def __init__(self, engine: Engine, passage: Passage, runtime: Runtime, span: float, score: Score | None):
        self._engine, self._passage, self._runtime = engine, passage, runtime
        self._span, self._score = span, score
        self._exponential = isinstance(engine.system, Network)
        values = np.concatenate([table.values for table in score.tables]) if score else np.zeros(1)
        self._lowest, self._range = values.min(), float(np.ptp(values)) or 1.0
        self._levels = int(np.clip(_LEVELS_PER_UNIT * self._range, _FEWEST_LEVELS, _MOST_LEVELS))

    def probe(self, paths: int, steps: int) -> tuple[Floats, Floats, Floats, int]:
        """Follow plain paths for up to `steps` steps.

        Returns:
            The clocks of those still under way and of those that hit, some of their states, and the steps.
        """
        rng, particles, hits, seen = self._runtime.rng, self._start(paths), [], []
        for step in range(steps):
            self._runtime.check()
            seen.append(particles.states[:, step % len(particles)])
            particles, hit, alive = self._jump(particles, 0.0, rng, step)
            hits.append(particles.clocks[hit])
            if not len(particles := particles.take(alive)):
                break
        return particles.clocks, np.concatenate(hits), np.array(seen).T, step + 1

    def pilot(self) -> Windows:
        """Keep equally many particles in each cell, and learn from their flows."""
        rng, size, particles = self._runtime.rng, _SLICES * self._levels, self._start(_PILOT_PARTICLES)
        cells, (peaks, left, won), flows, found = self._cells(particles), np.zeros((3, size)), [], 0.0
        step = 0
        while len(particles):
            self._runtime.check()
            masses = np.bincount(cells, particles.weights, size)
            # A cell is given up once it has all but emptied, or holds too little to add to what was found.
            peaks = np.maximum(peaks, masses)
            kept = np.maximum(masses, np.maximum(peaks / 100, max(found / 1000, RAREST)))
            each = max(_PILOT_PARTICLES / np.count_nonzero(masses), 4)
            particles, parents = particles.reweighted(kept[cells] / each, rng)
            sources = cells[parents]
            particles, hit, alive = self._jump(particles, _FORCED, rng, step := step + 1)
            left += np.bincount(sources, particles.weights, size)
            won += np.bincount(sources[hit], particles.weights[hit], size)
            found, particles = float(won.sum()), particles.take(alive)
            cells = self._cells(particles)
            flows.append((particles.weights, sources[alive], cells))
            if len(flows) == 64:
                summed = _matrix(flows, size).tocoo()
                flows = [(summed.data, *summed.coords)]
        return _windows(_matrix(flows, size), left, won)

    def run(self, paths: int, seed: int, windows: Windows | None) -> Floats | None:
        """Return `[replica, point]`: how many of `paths` first hit in each part of the time.

        Without `windows` they are plain paths. The result is None if a budget runs out.
        """
        rng, particles = np.random.default_rng(seed), self._start(paths)
        hits, step, alarm = np.zeros((REPLICAS, POINTS)), 0, self._runtime.alarm
        while len(particles):
            if alarm[0] or self._runtime.events_left <= 0:
                return None
            groups = (
                self._windowed(particles, windows, hits.sum(), paths, rng) if windows else {0.0: particles}
            )
            moved, step = [], step + 1
            for forced, group in groups.items():
                group, hit, alive = self._jump(group, forced, rng, step)
                np.add.at(
                    hits, (group.replicas[hit], self._part(group.clocks[hit], POINTS)), group.weights[hit]
                )
                moved.append(group if len(alive) == len(group) else group.take(alive))
            parts = zip(*(vars(group).values() for group in moved), strict=True)
            particles = Particles(*map(np.hstack, parts)) if len(moved) > 1 else moved[0]
        return hits * paths

    def _windowed(
        self, particles: Particles, windows: Windows, found: float, paths: int, rng: np.random.Generator
    ) -> dict[float, Particles]:
        """Give each particle an equal share of all that is expected, to within a factor of two.

        Returns the particles by the odds with which their unlikely jumps are to be forced.
        """
        cells, weights = self._cells(particles), particles.weights
        worth = windows.importance[cells]
        share = max((float(weights @ worth) + max(found, windows.rough / 1000)) / paths, RAREST)
        wanted = share / np.maximum(worth, share * paths / _HEAVIEST)
        wanted = np.where((weights < 2 * wanted) & (wanted < 2 * weights), weights, wanted)
        particles, parents = particles.reweighted(wanted, rng)
        forced = windows.forced[cells[parents]]
        if not len(forced) or forced.min() == forced.max():
            return {float(forced.max(initial=0)): particles}
        return {odds: particles.take(np.flatnonzero(forced == odds)) for odds in np.unique(forced).tolist()}

    def _start(self, paths: int) -> Particles:
        states = np.repeat(self._engine.initial[:, None], paths, axis=1)
        return Particles(
            states, np.zeros(paths), np.full(paths, 1 / paths), np.arange(paths) * REPLICAS // paths
        )

    def _jump(
        self, particles: Particles, forced: float, rng: np.random.Generator, number: int
    ) -> tuple[Particles, Ints, Ints]:
        """Return the particles after a jump, those that have hit in time, and those that still may."""
        if not len(particles):
            return particles, particles.replicas, particles.replicas
        step = self._engine.step(particles.states, int(rng.integers(2**63)), forced, [TIME, COST])
        stays = step.totals[TIME] * (rng.standard_exponential(len(particles)) if self._exponential else 1.0)
        moved = Particles(
            step.states, particles.clocks + stays, particles.weights * step.weights, particles.replicas
        )
        hit, in_time = self._passage.hits(step), moved.clocks <= self._span * (1 + 1e-12)
        alive = in_time & ~hit
        if self._exponential and not number % _LOOK_EVERY:
            still = np.flatnonzero(alive & (step.states == particles.states).all(0))
            if len(still) and (jumps := self._engine.branch(step.states[:, still])):
                away = (jumps.states != step.states[:, still[jumps.sources]]).any(0)
                alive[np.delete(still, jumps.sources[away])] = False
        return moved, np.flatnonzero(hit & in_time), np.flatnonzero(alive)

    def _part(self, clocks: Floats, parts: int) -> Ints:
        return np.clip(np.ceil(clocks * (parts / self._span)) - 1, 0, parts - 1).astype(np.int64)

    def _cells(self, particles: Particles) -> Ints:
        scores = self._score(particles.states) if self._score and len(particles) else self._lowest
        levels = np.clip((scores - self._lowest) * (self._levels / self._range), 0, self._levels - 1)
        return self._part(particles.clocks, _SLICES) * self._levels + np.asarray(levels, np.int64)


def even_times(span: float) -> Floats:
    """The end of each of the `POINTS` parts of `span`."""
    return np.linspace(0, span, POINTS + 1)[1:]


def _windows(flows: csr_array, left: Floats, won: Floats) -> Windows:
    """Solve the chain on cells, given the weight that has `left` each, for `flows` or to be `won`."""
    total = np.where(left > 0, left * (1 + 1e-9), 1.0)
    chain = csr_array(flows / total[:, None])
    system = (eye_array(len(left)) - chain).tocsc()
    chances = splu(system, "NATURAL", diag_pivot_thresh=0, options={"Equil": False}).solve(won / total)
    chances = chances.clip(RAREST, 1)
    # For each level, the relative variance that a step adds to the chance, where the hits pass through it.
    sources, ends = chain.tocoo().coords
    gains = np.minimum(chances[ends] / chances[sources], 1e100)
    squares = (
        np.bincount(sources, chain.tocoo().data * gains * gains, len(left)) * left * chances + won / chances
    )
    second, first = (part.reshape(_SLICES, -1).sum(0) for part in (squares, left * chances))
    importance = _smoothed(chances.reshape(_SLICES, -1), left.reshape(_SLICES, -1) > 0).ravel()
    # In steps of a factor of four, since the particles at each odds take a call of their own.
    visits = first / max(won.sum(), RAREST)
    odds = _FORCED / 4 ** np.ceil(np.log(np.maximum(_FORCED * visits / _FORCED_PER_LEVEL, 1)) / np.log(4))
    return Windows(importance, np.tile(odds * (second > (1 + _UNEVEN) * first), _SLICES), float(won.sum()))


def _smoothed(chances: Floats, seen: Bools) -> Floats:
    """Make `chances` `[slice, level]` rise with the level and the time left, and fill the cells not `seen`.

    Too high an importance costs some time, and too low a one makes a rare particle heavy, so doubt goes up.
    """
    chances = np.maximum.accumulate(np.maximum.accumulate(chances, axis=1)[::-1])[::-1]
    latest = np.maximum.accumulate(np.where(seen, np.arange(len(seen))[:, None], 0))
    return np.where(seen.cumsum(0) > 0, np.take_along_axis(chances, latest, axis=0), chances)


def _matrix(flows: list[tuple[Floats, Ints, Ints]], size: int) -> csr_array:
    weights, sources, ends = map(np.concatenate, zip(*flows, strict=True))
    return csr_array((weights, (sources, ends)), shape=(size, size))
