"""Plain paths with clocks on their way to a target: a first look, and growing rounds of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count, islice
from typing import NamedTuple

import numpy as np
import torch

from torchfv.arrays import Floats, Ints
from torchfv.engine.columns import COST, TIME
from torchfv.engine.interface import Engine
from torchfv.estimators.guidance import PLAIN_ADVICE
from torchfv.estimators.guided.particles import POINTS
from torchfv.estimators.reach.passage import Passage
from torchfv.estimators.rounds import REPLICAS, Method, Round
from torchfv.estimators.verdict import Evidence, Verdict, judge
from torchfv.model.simulator import is_copyable
from torchfv.particles.buffer import ParticleBuffer
from torchfv.particles.sample import Sample
from torchfv.runtime import BudgetSpent, Runtime, State

_FIRST_PATHS, _BATCH = 4096, 2**14
"""Fewer paths would make a step no quicker, and more at once would leave the cache."""
_IN_TURN = 128
"""A round of a task that runs one episode at a time, which takes some seconds."""
_MOST_GROWTH, _ROUND_EVENTS = 8.0, 5e7
"""A small round says little about a far larger one, and a round is lost when the time runs out."""
_EARLIEST, _ALIKE = 32, 0.1
"""A system may have settled after so many steps, if its means are within so many deviations of later ones."""
_ARRIVALS = 2048
"""Hits whose states are kept, which gives the share of a term to a point or two."""
_LOOK_EVERY = 8
"""Steps between looks for particles in a final state."""


class _Moment(NamedTuple):
    """After a step: the numbers, states and clocks of running paths, and of those that have just hit."""

    running: Ints
    states: Floats
    clocks: Floats
    hit: Ints
    times: Floats
    arrivals: Floats


class Glance(NamedTuple):
    """What a first few paths have shown."""

    clocks: Floats
    hits: Floats
    """The clocks of those still under way, and of those that hit."""
    states: Floats
    steps: int
    settled: float
    settling: int
    """A time after which the system may have settled, or zero; and the steps of a path up to then."""


@dataclass(frozen=True)
class Paths:
    """The way to a target up to the time `span`, on the `engine` of `passage.watched()`."""

    engine: Engine
    passage: Passage
    runtime: Runtime
    span: float

    def probe(self, paths: int, steps: int) -> Glance:
        """Follow `paths` for up to `steps` steps."""
        hits, seen, rng = [], [self.engine.initial[:, None].repeat(2, 1)], self.runtime.rng
        means, clocks = [], []
        for moment in islice(self.follow(paths, rng), steps):
            self.runtime.check()
            hits.append(moment.times)
            seen.append(moment.states[:, rng.permutation(len(moment.clocks))[: 1 + 4 * paths // len(hits)]])
            if len(moment.clocks) > paths / 2:
                means.append(moment.states.mean(1))
                clocks.append(moment.clocks)
        states, early = np.hstack(seen), _EARLIEST
        while 2 * early <= len(means):
            gaps = np.mean(means[early // 2 : early], 0) - np.mean(means[len(means) // 2 :], 0)
            if (np.abs(gaps) <= _ALIKE * states.std(1)).all():
                settled = float(np.median(clocks[early - 1])), early
                break
            early *= 2
        else:
            # If nearly all paths have ended, the rest will too, and the horizon costs no more than they do.
            running = len(moment.clocks) > paths / 20
            settled = float(np.quantile(moment.clocks, 0.25)) if running else 0.0, len(hits)
        return Glance(moment.clocks, np.concatenate(hits), states, len(hits), *settled)

    def run(self, paths: int, seed: int) -> tuple[Floats, Floats] | None:
        """How many of `paths` first hit in each part `[replica, point]`, and the states in which a few did.

        The result is None if a budget runs out.
        """
        hits, arrivals = np.zeros((REPLICAS, POINTS)), []
        for moment in self.follow(paths, np.random.default_rng(seed)):
            points = np.clip(np.ceil(moment.times * (POINTS / self.span)) - 1, 0, POINTS - 1)
            np.add.at(hits, (moment.hit % REPLICAS, points.astype(np.int64)), 1.0)
            arrivals.append(moment.arrivals)
            if len(moment.clocks) and (self.runtime.alarm[0] or self.runtime.events_left <= 0):
                return None
        return hits, _few(arrivals)

    def follow(self, paths: int, rng: np.random.Generator) -> Iterator[_Moment]:
        """Step until every path has hit, run out of time, or come to a final state."""
        for numbers in np.split(np.arange(paths), 1 if is_copyable(self.engine.system) else paths):
            yield from self._together(numbers, rng)

    def _together(self, numbers: Ints, rng: np.random.Generator) -> Iterator[_Moment]:
        engine, network = self.engine, self.engine.model is not None
        states, clocks = engine.initial[:, None].repeat(len(numbers), 1), np.zeros(len(numbers))
        for number in count(1):
            step = engine.step(torch.from_numpy(states.T), int(rng.integers(2**63)), brief=True)
            after = step.states.numpy().T
            clocks = clocks + step.durations.numpy() * (
                rng.standard_exponential(len(clocks)) if network else 1.0
            )
            hit, in_time = self.passage.hits(step), clocks <= self.span * (1 + 1e-12)
            alive, hit = in_time & ~hit, in_time & hit
            if network and not number % _LOOK_EVERY:
                still = np.flatnonzero(alive & (after == states).all(0))
                if len(still) and (jumps := engine.branch(after[:, still])):
                    away = (jumps.states != after[:, still[jumps.sources]]).any(0)
                    alive[np.delete(still, jumps.sources[away])] = False
            states = after if alive.all() else after[:, alive]
            yield _Moment(numbers[alive], states, clocks[alive], numbers[hit], clocks[hit], after[:, hit])
            if not alive.any():
                return
            clocks, numbers = clocks[alive], numbers[alive]


@dataclass
class PathRounds(Method):
    """Adds `paths` of about so many `steps` until the chance has the `rel_error` that is wanted of it."""

    paths: Paths
    steps: int
    rel_error: Callable[[float], float]
    hits: Floats = field(default_factory=lambda: np.zeros((REPLICAS, POINTS)))
    each: int = 0
    """The paths of each replica so far."""
    upcoming: int = _FIRST_PATHS
    rounds: int = 0
    states: Floats | None = None
    """`[counter, hit]`: some of those in which the target was met."""

    def state(self) -> State:
        return {key: getattr(self, key) for key in ("hits", "each", "upcoming", "rounds", "states")}

    def resume(self, state: State) -> None:
        vars(self).update(state)

    def advance(self) -> Round:
        runtime, before = self.paths.runtime, self.paths.runtime.events
        wanted = min(self.upcoming, runtime.events_left / (2 * self.steps))
        wanted = wanted if is_copyable(self.paths.engine.system) else min(wanted, _IN_TURN)
        batches = max(int(np.ceil(wanted / _BATCH)), 2)
        each = max(int(wanted / batches / REPLICAS), 1)

        def run(seeds: Sequence[int]) -> list[tuple[Floats, Floats] | None]:
            return [self.paths.run(each * REPLICAS, seed) for seed in seeds]

        found = runtime.share(lambda mine: self.paths.engine.spread(run, mine), runtime.seeds(batches))
        finished = [hits for hits in found if hits is not None]
        if len(finished) < batches:
            raise BudgetSpent
        self.hits, self.each = self.hits + sum(hits for hits, _ in finished), self.each + batches * each
        self.states = _few(
            [states for _, states in finished] + ([] if self.states is None else [self.states])
        )
        self.rounds += 1
        verdict, most = self.verdict(), _ROUND_EVENTS * batches * each / (runtime.events - before)
        more = min(min(verdict.growth(), _MOST_GROWTH) * self.each, most)
        self.upcoming = int(max(more * REPLICAS, _FIRST_PATHS))
        return verdict.round(self.rounds, verdict.converged)

    def arrivals(self) -> ParticleBuffer:
        """The `states`, with equal weights."""
        assert self.states is not None
        return Sample(np.vstack([np.ones((2, self.states.shape[1])), self.states])).buffer(len(self.states))

    def verdict(self) -> Verdict:
        """Judge the share of the paths that hit, as a cost per unit time would be judged."""
        totals = np.zeros((REPLICAS, self.paths.engine.columns.size))
        totals[:, TIME], totals[:, COST] = self.each, self.hits.sum(1)
        wanted = self.rel_error(float(totals[:, COST].mean() / self.each))
        return judge(Evidence(self.paths.engine, totals, wanted, PLAIN_ADVICE))


def _few(parts: list[Floats]) -> Floats:
    """At most `_ARRIVALS` states, spread evenly over the `parts`."""
    states = np.hstack(parts)
    return states[:, :: -(-states.shape[1] // _ARRIVALS) or 1]
