"""The fixed settings of a ladder."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.interface import Engine
from torchfv.engine.score import LoadFunction, Score
from torchfv.engine.walk import Band, Particles, Walk
from torchfv.runtime import State

_MOST_SAMPLES = 2**14
"""Of a rung's visits, in one climb of one replica. It bounds the memory."""


class Rung(NamedTuple):
    """The states whose score is from `floor` up to `ceiling`. The base, of plain chains, has no floor."""

    floor: float = -math.inf
    ceiling: float = math.inf
    edge: float = 0.0
    length: float = 1.0
    """The mean number of events that an excursion takes."""
    density: float = 1.0
    """The share of steps that are sampled when `Walk.sampling` is one."""
    boost: float = 1.0
    """Its events, as a multiple of `Effort.events`."""
    listed: float = 1.0
    """The share of what it passes on that comes from its sample of visits, and not from drawn exits."""


@dataclass(frozen=True)
class Plan:
    """Without a score it is plain Monte Carlo."""

    score: Score | None = None
    rungs: tuple[Rung, ...] = (Rung(),)

    @property
    def size(self) -> float:
        """The events of a climb, as a multiple of `Effort.events`."""
        return sum(rung.boost for rung in self.rungs)

    def band(self, rung: Rung, prices: Floats | None = None) -> Band:
        # Without bounds the score has no use, and the backends need not compute it.
        score = None if rung.floor == -math.inf and rung.ceiling == math.inf else self.score
        return Band(score, rung.floor, rung.ceiling, rung.edge, prices)

    def state(self) -> State:
        return {"score": self.score and self.score.state(), "rungs": np.array(self.rungs)}

    @classmethod
    def from_state(cls, state: State, function: LoadFunction | None) -> Plan:
        score = state["score"] and Score.from_state(state["score"], function)
        return cls(score, tuple(Rung(*row) for row in state["rungs"].tolist()))


@dataclass(frozen=True)
class Effort:
    """What one replica spends on one climb."""

    events: float
    """On a rung whose boost is one."""
    patience: int
    """The steps after which an excursion is given up."""
    sampled: float
    least_samples: int

    @classmethod
    def on(cls, engine: Engine, events: float, least_samples: int = 256) -> Effort:
        return cls(events, engine.patience, engine.sampled, least_samples)

    def walk(self, rung: Rung, starts: Particles, seed: int) -> Walk:
        if rung.floor == -math.inf:
            steps, excursions = math.ceil(self.events * rung.boost / len(starts)), 0
            events: float = steps * len(starts)
        else:
            steps, excursions = self.patience, math.ceil(self.events * rung.boost / rung.length)
            events = excursions * rung.length
        samples = int(min(max(self.sampled * rung.listed * events, self.least_samples), _MOST_SAMPLES))
        return Walk(starts, seed, steps, excursions, 2 * samples, samples / (events * rung.density))
