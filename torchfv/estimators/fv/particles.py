"""The Fleming-Viot particle system, exactly, in continuous time.

Particles run independently to their next killing and log their paths. One that is killed at time t restarts
from its donor's state at t as soon as the donor's path is known that far. Time is cut into windows so that
the log stays small; stays are memoryless, so cutting one short changes nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from torchfv.arrays import Bools, Floats, Ints
from torchfv.estimators.fv import kernels as paths
from torchfv.estimators.fv.kernels import ALIVE, CLOCK, DONOR
from torchfv.estimators.fv.movers import Mover
from torchfv.estimators.fv.occupation import Occupation, OccupationSum
from torchfv.jit import call
from torchfv.runtime import Runtime

WINDOW_STAYS = 2**17
"""A log of a few megabytes, which stays in the cache."""
MAX_STEPS = 2**17
"""The mean number of steps a particle after which a system is given up."""


class Unfinished(Exception):
    """A run that has no estimate. The message is a warning for the user."""


def check_budget(runtime: Runtime) -> None:
    if runtime.exhausted:
        raise Unfinished("The budget ran out before a Fleming-Viot run was complete. Raise it.")


@dataclass
class ParticleSystem:
    """Particles that start from `starts` and are killed where `outside` is false."""

    mover: Mover
    starts: Floats
    outside: Callable[[Floats], Bools]
    rng: np.random.Generator
    runtime: Runtime
    _now: float = field(default=0.0, init=False)
    _stays: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        self._count = self.starts.shape[1]
        self._window = max(WINDOW_STAYS, 16 * self._count)
        self._swarm = self.mover.swarm(self.starts, self.outside, min(self._window, 256 * self._count))
        self._span = self.mover.pace(self.starts) * self._window / self._count
        self._clocks, self._donors = self._swarm.particles[:, CLOCK], self._swarm.particles[:, DONOR]

    def by_cycles(self, killing_times: Floats, tally: OccupationSum) -> None:
        """Integrate against the survival curve of `killing_times`, up to the last of them (2022)."""
        times = np.sort(killing_times)
        while self._now < times[-1]:
            until = min(self._now + self._span, float(times[-1]))
            self._interact(until)
            first, last = np.searchsorted(times, [self._now, until], side="right")
            survival = 1 - np.arange(first, last + 1) / len(times)
            tally.add(self._close(until, times[first:last], survival))

    def by_killings(self, tally: OccupationSum, *, weighted: bool) -> None:
        """Integrate against the share of particles never yet killed, until there are none (2023).

        If `weighted`, use (1 - 1/N)^kills in its place, and at the end let the particles die out at that
        weight. Nothing is then cut off, and the integral is unbiased for any N.
        """
        unhurt, weight = np.arange(self._count), 1.0
        while len(unhurt):
            until, before = self._now + self._span, len(unhurt)
            self._run_alone(unhurt, until)
            alive = self._donors[unhurt] == ALIVE
            times, unhurt = np.sort(self._clocks[unhurt[~alive]]), unhurt[alive]
            until = until if len(unhurt) else float(times[-1])
            kills = self._interact(until)
            if weighted:
                times = np.sort(kills)
                survival = weight * (1 - 1 / self._count) ** np.arange(len(times) + 1)
            else:
                survival = (before - np.arange(len(times) + 1)) / self._count
            weight = float(survival[-1])
            tally.add(self._close(until, times, survival))
        if weighted:
            self.die_out(weight, tally)

    def die_out(self, weight: float, tally: OccupationSum | None = None) -> Floats:
        """Run on without restarts, and return the times at which the particles are killed."""
        while len(living := np.flatnonzero(self._donors == ALIVE)):
            until = self._now + self._span
            self._run_alone(living, until)
            occupation = self._close(until, np.zeros(0), np.array([weight]))
            if tally:
                tally.add(occupation)
        return self._clocks

    def _run_alone(self, movers: Ints, until: float) -> None:
        while len(movers):
            self.mover.advance(self._swarm, movers, until, int(self.rng.integers(2**63)))
            movers = movers[(self._donors[movers] == ALIVE) & (self._clocks[movers] < until)]

    def _interact(self, until: float) -> Floats:
        """Bring every particle, alive, to `until`, and return the times of all killings on the way."""
        swarm, kills, killed = self._swarm, np.zeros(0), 0
        seed = int(self.rng.integers(2**62))
        while True:
            if killed + self._count > len(kills):
                kills = np.concatenate([kills, np.empty(len(kills) + 8 * self._count)])
            movers, killed = call(
                self.runtime, paths.revive, swarm.particles, swarm.log, kills, killed, until, seed
            )
            if not len(movers):
                return kills[:killed]
            self.mover.advance(swarm, movers, until, int(self.rng.integers(2**63)))

    def _close(self, until: float, times: Floats, survival: Floats) -> Occupation:
        """End the window, in which the survival curve steps down at `times`; return its share of a cycle."""
        swarm = self._swarm
        edges = np.concatenate([[self._now], times, [until]])
        integrals = call(
            self.runtime, paths.integrate, swarm.log[: swarm.size], edges, survival / self._count
        )
        sites, index = self.mover.stays(swarm)
        steps = np.bincount(index, integrals, len(sites.holding)) / sites.holding
        if math.isclose(until, self._now + self._span):
            self._span *= min(self._window / swarm.size, 4.0)
        self._now, self._stays = until, self._stays + swarm.size
        swarm.clear()
        check_budget(self.runtime)
        if self._stays > MAX_STEPS * self._count:
            raise Unfinished(
                "Particles that leave the absorption set hardly ever come back to it. Make it larger, or "
                "check that the system is stable."
            )
        return Occupation.of(sites, steps)
