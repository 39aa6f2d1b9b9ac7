"""N and T from target errors, by the closed forms for M/M/1/K of Mastropietro et al. (2023), Appendix C."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torchfv.engine.interface import Engine
from torchfv.errors import InputError
from torchfv.estimators.fv import MAX_ARRIVALS, MAX_PARTICLES
from torchfv.estimators.fv.movers import blocking_sizes
from torchfv.estimators.fv.sets import Absorption

LEAST_ARRIVALS = 100
"""For a small J the formula gives a chain shorter than its burn-in, from which nothing could be learned."""
_LONGEST = 10**6
"""The longest queue whose rates are checked in every state."""


@dataclass(frozen=True)
class Queue:
    load: float
    capacity: int
    absorption: int

    @classmethod
    def of(cls, key: str, engine: Engine, absorption: Absorption) -> Queue:
        """Read the queue off the system, or refuse the option `key`."""
        if engine.model and absorption.sizes is not None:
            model = engine.model
            capacity = blocking_sizes(model, engine.policy)[0]
            if (
                sorted(model.changes.tolist()) == [[-1], [1]]
                and 1 <= absorption.sizes[0] <= capacity <= _LONGEST
            ):
                rates = model.rates(np.arange(capacity + 1)[None])[np.argsort(model.changes[:, 0])]
                down, up = rates[0, 1:], rates[1, :-1]
                steady = not (model.varying_changes or rates[0, 0] or np.ptp(down) or np.ptp(up))
                if steady and 0 < up[0] < down[0]:
                    return cls(up[0] / down[0], int(capacity), int(absorption.sizes[0]))
        raise InputError(
            f"estimator.{key}: holds only for an M/M/1/K queue with load below 1 and 1 <= J <= K; "
            "give estimator.particles and estimator.arrivals"
        )

    def particles(self, error: float) -> int:
        """The printed formula rounds half of K - J + 1 up, but the paper's own values of N round it down."""
        half = max((self.capacity - self.absorption + 1) // 2, 1)
        chance = self._probability(half, half)
        return max(_count(1 - chance, chance * error**2, MAX_PARTICLES), 2)

    def arrivals(self, error: float) -> int:
        chance = self._probability(self.absorption - 1, self.capacity)
        return max(_count(1, chance * error**2, MAX_ARRIVALS), LEAST_ARRIVALS)

    def _probability(self, size: int, capacity: int) -> float:
        return (1 - self.load) * self.load**size / (1 - self.load ** (capacity + 1))


def _count(above: float, below: float, most: int) -> int:
    return math.ceil(above / below) if above < most * below else most
