"""Finds out by simulation where a system's costs lie, and which states lead to them.

A scout cuts the states into cells, visits every cell that is not far rarer than the cost found so far, and
records the flows between them. The chain that those flows define gives each cell a probability and a value.
The log of the value is the ladder's score, and the rough cost is what every estimate is checked against.
"""

from __future__ import annotations

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.interface import Engine
from torchfv.engine.score import LoadFunction
from torchfv.estimators.exploration.ensemble import run_ensemble
from torchfv.estimators.exploration.findings import Findings
from torchfv.estimators.exploration.frontier import push_frontier
from torchfv.estimators.goals import Goals
from torchfv.estimators.structure import influences, moves
from torchfv.runtime import Runtime

__all__ = ["Findings", "explore"]

_EVENT_SHARE = 0.25
"""Of the events that are left, so that a small budget still gives an estimate."""


def explore(
    engine: Engine, runtime: Runtime, chains: Floats, score: LoadFunction | None = None, effort: float = 1.0
) -> Findings:
    """Look for everything that adds to the cost, the targets and the blocking probabilities.

    Args:
        engine: the system under a fixed policy.
        runtime: gives the randomness and the budgets. If the time runs out, `BudgetSpent` is raised.
        chains: `[counter, chain]`, typical states.
        score: a user's function that may lead to the cost. It becomes one more axis of the cells.
        effort: a factor on the length of the search.
    """
    goals, last_event = Goals.of(engine), runtime.events + _EVENT_SHARE * runtime.events_left
    counters = influences(engine, goals.columns)
    if not counters:  # No total depends on the state.
        nothing = np.zeros(engine.columns.size)
        return Findings(nothing, nothing, (), chains[:, :0], 1.0, 1.0, [], exhaustive=True)
    if moves(engine):
        if found := push_frontier(engine, runtime, goals, counters, chains, last_event):
            return found
        needed = influences(engine, goals.required)
        if 0 < len(needed) < len(counters) and (
            found := push_frontier(engine, runtime, Goals(goals.required, []), needed, chains, last_event)
        ):
            rest = Goals([], goals.secondary)
            return found.join(run_ensemble(engine, runtime, rest, chains, score, effort, last_event))
    return run_ensemble(engine, runtime, goals, chains, score, effort, last_event)
