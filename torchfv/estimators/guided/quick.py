"""The particles of the teacher, as the sample for a step of learning."""

from __future__ import annotations

import numpy as np
import torch

from torchfv.engine.blas import one_thread
from torchfv.engine.interface import Engine
from torchfv.estimators.burn_in import CHAINS, Settled, settle
from torchfv.estimators.figures import Figures, summarise
from torchfv.estimators.guidance import Guidance
from torchfv.estimators.guided.teacher import Teacher
from torchfv.estimators.guided.visits import visits
from torchfv.estimators.sample import Sample
from torchfv.estimators.unfinished import unfinished
from torchfv.results import Estimate
from torchfv.runtime import BudgetSpent, Runtime, State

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
        teacher = Teacher(engine, runtime, saved["typical"], saved["window"], None, guidance)
        teacher.resume(saved)
    else:
        settled = settled or settle(engine, runtime, max_burn_in or engine.patience // 8)
        teacher = Teacher(
            engine, runtime, settled.deal(1, CHAINS, runtime.rng)[0], settled.steps, None, guidance
        )
    try:
        for _ in range(_MOST_ROUNDS):
            harvests = teacher.teach(_REL_ERROR)
            if teacher.lessons.steady or runtime.exhausted:
                break
    except BudgetSpent:
        return unfinished(engine, runtime, settled, teacher.lessons.totals)
    memory[MEMORY], counters = teacher.state(), len(engine.initial)
    samples = [(one, 1.0) for harvest in harvests for one in visits(harvest.turns, timed=False)]
    intervals = Figures.of(engine.columns, np.vstack([harvest.totals for harvest in harvests])).intervals()
    buffer = Sample.pool(samples, counters, runtime.rng).buffer(counters)
    return summarise(engine.columns, intervals, buffer, False, [])
