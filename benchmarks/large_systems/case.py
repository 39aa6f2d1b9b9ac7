"""A question about a system, with its exact answer."""

from dataclasses import dataclass
from typing import Any

import torchfv

QUESTIONS = ("stationary", "horizon", "mean time")
TARGET = "failed"
"""The name of a system's one target. A stationary question about a system without it is the cost rate."""


@dataclass(frozen=True)
class Draft:
    """What a family draws."""

    system: Any
    """A simulator, or the sections of a network."""
    exact: float
    description: str
    states: float
    """Of the counters that can affect the answer. An unbounded counter counts as far as it matters."""
    horizon: float | None = None
    ordinary: bool = True
    """Whether its rates and thresholds are such as a user might have."""


@dataclass(frozen=True)
class Case:
    seed: int
    family: str
    question: str
    system: Any
    horizon: float | None
    exact: float
    description: str

    def ask(self, **settings: Any) -> tuple[torchfv.Interval, Any]:
        """torchfv's answer, and the result that it is taken from. `settings` go to `estimate` or `reach`."""
        settings = {"seed": self.seed} | settings
        if self.question == "stationary":
            found = torchfv.estimate(self.system, **settings)
            return found.targets.get(TARGET, found.cost_rate), found
        met = torchfv.reach(self.system, horizon=self.horizon, **settings)
        return (met.time_to if self.horizon is None else met.reached)[TARGET], met
