"""What goes into `Engine.walk` and what comes out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchfv.arrays import Bools, Floats, Ints
from torchfv.engine.score import Score
from torchfv.particles.sample import Sample
from torchfv.resampling import thin


@dataclass(frozen=True)
class Particles:
    """Weighted states, packed as the backends carry them.

    The rows are the score, the origin, the counters and then any marks. The origin is the index of the start
    that a particle came from. A mark is the derivative of its log weight in one of the model's parameters.
    """

    rows: Floats
    weights: Floats
    counters: int

    @classmethod
    def at(cls, states: Floats, marks: int = 0) -> Particles:
        """Particles of weight one, with `marks` marks at zero."""
        counters, size = states.shape
        return cls(np.vstack([np.zeros((2, size)), states, np.zeros((marks, size))]), np.ones(size), counters)

    @classmethod
    def join(cls, parts: Sequence[Particles]) -> Particles:
        rows = np.concatenate([part.rows for part in parts], axis=1)
        return cls(rows, np.concatenate([part.weights for part in parts]), parts[0].counters)

    @property
    def scores(self) -> Floats:
        return self.rows[0]

    @property
    def origins(self) -> Ints:
        return self.rows[1].astype(np.int64)

    @property
    def states(self) -> Floats:
        return self.rows[2 : 2 + self.counters]

    @property
    def marks(self) -> Floats:
        return self.rows[2 + self.counters :]

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, which: Ints | Bools | slice) -> Particles:
        return Particles(self.rows[:, which], self.weights[which], self.counters)


@dataclass(frozen=True, eq=False)
class Band:
    """The states with floor <= score < ceiling. Particles stop below it and run on, untallied, above it."""

    score: Score | None = None
    floor: float = -math.inf
    ceiling: float = math.inf
    edge: float = 0.0
    """Visits within this of the ceiling are sampled up to 1 / `BACKGROUND` times as often as the rest.
    Without an edge, all of a network's exits are listed."""
    prices: Floats | None = None
    """`[column]`: what a unit of each total adds to `Trace.values`."""


BACKGROUND = 0.05


@dataclass(frozen=True)
class Walk:
    """One independent set of particles.

    With `excursions`, that many particles are drawn from `starts` by weight and share its total weight; each
    runs until it falls below the band. Without, each start is a chain of weight one that takes `steps` steps.
    """

    starts: Particles
    seed: int
    steps: int
    """With `excursions`, the length past which one of them is given up."""
    excursions: int = 0
    samples: int = 0
    """The most visits to keep."""
    sampling: float = 1.0
    """The chance of keeping a visit at the ceiling. It is halved whenever the sample is full."""


@dataclass(frozen=True)
class Trace:
    """What a walk did inside its band."""

    totals: Floats
    """`[column]` of `Columns`, weighted and summed over every step."""
    visits: Particles
    """A sample of the steps, each weighted by the number of steps it stands for."""
    times: Floats
    """`[visit]`: the time that each stands for."""
    values: Floats
    """`[visit]`: the totals that each stands for, at the band's prices."""
    exits: Particles
    """The arrivals at or above the ceiling. Those by a network's unlikely jumps are *listed*: they are all
    that the sampled visits could make, weighted by their chances, so a jump of 1e-12 is counted undrawn."""
    ends: Particles
    """The chains after their last step, or the excursions that were given up."""
    events: int
    drawn: int = 0
    """The first so many exits are known to be drawn, and so do not depend on the size of the sample."""
    splitting: float = 1.0
    """The factor by which splitting the last excursions has raised the events."""

    def sample(self, keep: int, seed: int) -> Sample:
        """At most `keep` of the visits. Marks matter most where the value accrues."""
        chosen: Ints | slice
        factor: Floats | int
        if len(self.visits.marks) and self.values.any():
            priorities = self.times / self.times.sum() + np.abs(self.values) / np.abs(self.values).sum()
            chosen, chances = thin(priorities, keep, np.random.default_rng(seed))
            factor = 1 / chances
        else:
            factor = max(-(-len(self.times) // keep), 1)
            chosen = slice(seed % factor, None, factor)
        return Sample.of(
            factor * self.times[chosen], factor * self.visits.weights[chosen], self.visits.rows[2:, chosen]
        )
