"""What the rounds of independent replicas add up to."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.interface import Engine
from torchfv.estimators.report import report
from torchfv.estimators.rounds import REPLICAS
from torchfv.estimators.sensitivity import sample_slopes, sensitivities, sensitivity_growth
from torchfv.estimators.verdict import Reason, Verdict
from torchfv.particles.sample import Sample
from torchfv.results import Estimate
from torchfv.runtime import Runtime, State


@dataclass
class Tally:
    """Rounds count in proportion to their `work`, which is in the method's own unit."""

    totals: Floats  # [replica, column]
    work: float = 0.0
    sufficient: float = math.inf
    """The work with which the required figures had converged."""
    sample: Sample | None = None
    slopes: Floats | None = None
    """`[replica, 1 + parameter, column]`: what `sensitivities` needs, if the particles carry marks."""

    @classmethod
    def empty(cls, engine: Engine, replicas: int = REPLICAS) -> Tally:
        return cls(np.zeros((replicas, engine.columns.size)))

    def add(
        self,
        engine: Engine,
        runtime: Runtime,
        work: float,
        totals: Floats,
        samples: Sequence[tuple[Sample, float]],
    ) -> None:
        """Count a round, with a sample and its weight for each replica."""
        self.work, self.totals, counters = self.work + work, self.totals + totals, len(engine.initial)
        if samples[0][0].width > counters:
            slopes = np.array([weight * sample_slopes(engine, sample) for sample, weight in samples])
            self.slopes = slopes if self.slopes is None else self.slopes + slopes
        self.sample = Sample.pool(
            [*samples, *([(self.sample, 1.0)] if self.sample else [])], counters, runtime.rng
        )

    def further_growth(self, engine: Engine, verdict: Verdict) -> float:
        """Once a `verdict` has converged: the work that sensitivities still need, over that so far."""
        self.sufficient = min(self.sufficient, self.work)
        return sensitivity_growth(engine, verdict, self.totals, self.slopes, self.work / self.sufficient)

    def report(self, engine: Engine, runtime: Runtime, verdict: Verdict, drivers: Sequence[int]) -> Estimate:
        assert self.sample is not None
        result = report(engine, runtime, verdict, self.sample.buffer(len(engine.initial)), drivers)
        if self.slopes is None or verdict.has(Reason.MISSED):
            return result
        return replace(result, sensitivities=sensitivities(engine, self.totals, self.slopes))

    def state(self) -> State:
        return vars(self) | {"sample": self.sample and self.sample.columns}

    @classmethod
    def from_state(cls, state: State) -> Tally:
        return replace(cls(**state), sample=None if state["sample"] is None else Sample(state["sample"]))
