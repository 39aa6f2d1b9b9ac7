"""Plain Monte Carlo: long runs of the chain itself."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torchfv.engine.seam import Engine
from torchfv.errors import check_integer
from torchfv.estimators.splitting.plan import Effort, Plan
from torchfv.estimators.splitting.quick import quick_report, quick_tally
from torchfv.estimators.splitting.rounds import run_rounds
from torchfv.results import Estimate
from torchfv.runtime import Runtime, State

_STEPS_PER_CHAIN = 1000
_MOST_SAMPLES = 2**14


@dataclass(frozen=True)
class MonteCarlo:
    """Needs about 1 / p events to see a probability p at all.

    events: the events in each step of learning. Its chains go on from one step to the next.
    max_burn_in: the longest window, in steps, over which chains may take to agree.
    """

    events: int = 1_000_000
    max_burn_in: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "events", check_integer("estimator.events", self.events, 1))
        if self.max_burn_in is not None:
            object.__setattr__(
                self, "max_burn_in", check_integer("estimator.max_burn_in", self.max_burn_in, 1)
            )

    def estimate(self, engine: Engine, runtime: Runtime, rel_error: float) -> Estimate:
        plan = Plan.flat(engine)
        return run_rounds(engine, runtime, rel_error, [plan.way], lambda *_: plan, self.max_burn_in)

    def sample(self, engine: Engine, runtime: Runtime, memory: State) -> Estimate:
        chains = math.ceil(self.events / _STEPS_PER_CHAIN)
        if "chains" not in memory:
            states = np.repeat(engine.initial[:, None], chains, axis=1)
            memory["chains"] = np.array_split(states, min(chains, 4), axis=1)
        samples = min(self.events, _MOST_SAMPLES)
        effort = Effort(self.events, math.ceil(self.events / chains), engine.patience, samples)
        tally, memory["chains"] = quick_tally(engine, runtime, Plan.flat(engine), effort, memory["chains"])
        return quick_report(engine, runtime, [tally], None)
