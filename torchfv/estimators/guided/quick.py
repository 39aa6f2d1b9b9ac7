"""The particles of the teacher, as the sample for a step of learning."""

from __future__ import annotations

import numpy as np
import torch

from torchfv.engine.interface import Engine
from torchfv.estimators.burn_in import Settled, settle
from torchfv.estimators.guidance import Guidance
from torchfv.estimators.guided.teacher import Teacher
from torchfv.estimators.guided.visits import visits
from torchfv.estimators.report import rough, unfinished
from torchfv.particles.sample import Sample
from torchfv.results import Estimate
from torchfv.runtime import BudgetSpent, Runtime, State
from torchfv.threads import one_thread

MEMORY = "teacher"
_REL_ERROR = 0.1
"""Terms are sought as far as an estimate of this precision would need."""
_MOST_ROUNDS = 8
"""For one sample. A cost that takes more to find is found over the next few."""


@one_thread()
@torch.no_grad()
def guided_sample(
    engine: Engine,
    runtime: Runtime,
    memory: State,
    guidance: Guidance,
    max_burn_in: int | None,
    settled: Settled | None = None,
) -> Estimate:
    """The value and its particles go on from the last call, and follow the policy as it changes."""
    if saved := memory.get(MEMORY):
        teacher = Teacher.from_state(engine, runtime, None, guidance, saved)
    else:
        settled = settled or settle(engine, runtime, max_burn_in or engine.patience // 8)
        teacher = Teacher.in_steady_state(engine, runtime, settled, guidance)
    try:
        for _ in range(_MOST_ROUNDS):
            harvests = teacher.teach(_REL_ERROR)
            if teacher.lessons.steady or runtime.exhausted:
                break
    except BudgetSpent:
        return unfinished(engine, runtime, settled, teacher.lessons.totals)
    memory[MEMORY], counters = teacher.state(), len(engine.initial)
    samples = [(one, 1.0) for harvest in harvests for one in visits(harvest.turns, timed=False)]
    totals = np.vstack([harvest.totals for harvest in harvests])
    return rough(engine, totals, Sample.pool(samples, counters, runtime.rng).buffer(counters))
