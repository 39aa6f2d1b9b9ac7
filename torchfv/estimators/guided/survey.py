"""The first rounds of learning, as the scout of a method that learns no value itself."""

from __future__ import annotations

import numpy as np
import torch

from torchfv.engine.interface import Engine
from torchfv.estimators.burn_in import Settled
from torchfv.estimators.exploration.findings import TOO_HIGH, Findings, costly_states, last_event
from torchfv.estimators.guidance import Guidance
from torchfv.estimators.guided.teacher import Teacher
from torchfv.runtime import Runtime

_REL_ERROR, _MOST_ROUNDS = 0.1, 24
"""Terms are sought as far as an estimate of this precision would need. Those of 1e-60 take a dozen rounds."""
_COMMON = 0.01
"""Plain chains miss nothing that is this likely, and a total whose signs cancel would raise false alarms."""


@torch.no_grad()
def survey(engine: Engine, runtime: Runtime, settled: Settled, guidance: Guidance) -> Findings:
    """Learn until two rounds in a row have reached every term that matters, and report the last."""
    teacher, last = Teacher.in_steady_state(engine, runtime, settled, guidance), last_event(runtime)
    lessons, goals = teacher.lessons, np.isin(np.arange(engine.columns.size), teacher.goals.columns)
    while True:
        earlier, harvests = lessons.totals, teacher.teach(_REL_ERROR)
        if lessons.steady >= 2 or lessons.rounds >= _MOST_ROUNDS or runtime.events >= last:
            break
    turns = [turn for harvest in harvests for turn in harvest.turns]
    states = torch.cat([turn.moved.scenes[0] for turn in turns]).cpu().numpy().T
    amounts = torch.cat([turn.before.weights.flatten() * turn.moved.charges for turn in turns]).cpu().numpy()
    least = np.minimum(np.abs(earlier), np.abs(lessons.totals)) / TOO_HIGH * (lessons.rarest < _COMMON)
    return Findings(
        totals=lessons.totals * goals,
        least=least * goals,
        costly=costly_states(states, amounts[None], runtime.rng),
        rarest=lessons.rarest or 1.0,
        scarcest=lessons.rarest or 1.0,
        drivers=lessons.drivers,
        empty=list(teacher.terms.empty),
        unreached=teacher.unreached,
    )
