"""One run of the Fleming-Viot estimator: cycles first, then a particle system for each absorption set."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.interface import Engine
from torchfv.estimators.fv.cycles import Cycles, follow, return_cycles
from torchfv.estimators.fv.movers import make_mover
from torchfv.estimators.fv.occupation import Occupation, OccupationSum
from torchfv.estimators.fv.particles import ParticleSystem, Unfinished
from torchfv.estimators.fv.sets import Absorption, Direction, directions, fixed_set, fractional_set
from torchfv.estimators.fv.sizes import Queue
from torchfv.runtime import Runtime

if TYPE_CHECKING:
    from torchfv.estimators.fv import FlemingViot

DEFAULT_PARTICLES = 1024
"""Of the order of N in the papers' experiments."""


class TooFewCycles(Unfinished):
    """The chains did not pass through an absorption set often enough."""


@dataclass(frozen=True)
class SingleRun:
    """Tallies that add up to the occupation over all cycles: inside the sets, then outside each."""

    parts: list[OccupationSum]

    @property
    def totals(self) -> Floats:
        return np.sum([part.totals for part in self.parts], axis=0)

    @property
    def seen(self) -> Occupation:
        return Occupation.join([part.sample for part in self.parts])


class Runner:
    """The options, resolved for one engine."""

    def __init__(self, options: FlemingViot, engine: Engine, runtime: Runtime) -> None:
        self.options, self.engine, self.runtime = options, engine, runtime
        self.given: Absorption | None = None
        if options.absorption is not None:
            self.given = fixed_set(engine, options.absorption)
        elif options.absorption_fraction is not None:
            self.given = fractional_set(engine, options.absorption_fraction)
        self.particles, self.arrivals = options.particles or DEFAULT_PARTICLES, options.arrivals
        if self.given and options.particle_error:
            self.particles = Queue.of("particle_error", engine, self.given).particles(options.particle_error)
        if self.given and options.cycle_error:
            self.arrivals = Queue.of("cycle_error", engine, self.given).arrivals(options.cycle_error)
        self.mover = make_mover(engine, runtime)

    @cached_property
    def directions(self) -> list[Direction]:
        return directions(self.engine)

    def start(self, rng: np.random.Generator) -> Floats:
        """Where a single chain starts: at a random state on the rim of the given set, as published.

        Where such a state may be one that the system cannot be in, it starts from the initial state.
        """
        model, sizes = self.engine.model, self.given.sizes if self.given else None
        if model is None or sizes is None or not ((sizes >= 1) & (sizes < np.inf)).all():
            return self.engine.initial
        state = np.floor(rng.random(len(sizes)) * sizes)
        counter = rng.integers(len(sizes))
        state[counter] = sizes[counter] - 1
        single = np.abs(model.changes).sum(1) == 1
        free = (model.changes[single] > 0).any(0) & (model.changes[single] < 0).any(0)
        possible = (
            free.all() and model.within_limits(state[:, None]).all() and (state <= model.upper_bounds).all()
        )
        return state if possible and (state >= model.lower_bounds).all() else self.engine.initial

    def single_chain(self, rng: np.random.Generator) -> Cycles:
        """The cycles of the papers' one chain of T arrivals."""
        assert self.given and self.arrivals
        path = follow(self.mover, self.start(rng), self.arrivals, rng, self.runtime)
        return return_cycles(path, self.given, self.options.burn_in, rng)

    def complete(
        self, absorption: Absorption, cycles: Cycles, particles: int, rng: np.random.Generator
    ) -> SingleRun:
        """Estimate what the cycles gather outside each set. Raises `Unfinished` if there is no estimate."""
        least = min((round(entrances.steps) for entrances in cycles.entrances), default=np.inf)
        if least < self.options.min_cycles:
            raise TooFewCycles(
                f"There were {least} cycles through the absorption set, and estimator.min_cycles is "
                f"{self.options.min_cycles}. Choose a set that the system often enters and leaves."
            )
        parts = [cycles.inside]
        for which, entrances in enumerate(cycles.entrances):
            counts = partial(absorption.owns, which) if len(absorption.sets) > 1 else None
            tally = OccupationSum(absorption.sets[which], rng, counts, entrances.steps)
            launch = partial(self._launch, absorption, which, entrances.sample, rng)
            if self.options.survival != "cycles":
                launch(particles).by_killings(tally, weighted=self.options.survival == "weights")
            elif cycles.killing_times:
                launch(particles).by_cycles(cycles.killing_times[which], tally)
            else:  # Many short chains cut the longest cycles off, so as many cycles are run afresh.
                times = launch(min(round(entrances.steps), 16 * particles)).die_out(1.0)
                launch(particles).by_cycles(times, tally)
            parts.append(tally)
        return SingleRun(parts)

    def _launch(
        self, absorption: Absorption, which: int, entrances: Occupation, rng: np.random.Generator, count: int
    ) -> ParticleSystem:
        """Draw the particles' starts independently, as the papers do."""
        drawn = rng.choice(len(entrances.steps), count, p=entrances.steps / entrances.steps.sum())
        outside = partial(absorption.outside, which)
        return ParticleSystem(self.mover, entrances.states[:, drawn], outside, rng, self.runtime)
