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
from torchfv.estimators.exploration.ensemble import search_axes, search_cells
from torchfv.estimators.exploration.findings import Findings
from torchfv.estimators.exploration.frontier import push_frontier
from torchfv.estimators.goals import Goals
from torchfv.estimators.structure import influences, moves
from torchfv.model.simulator import noise_size
from torchfv.runtime import Runtime

__all__ = ["Findings", "explore", "solve"]

_EVENT_SHARE = 0.25
"""Of the events that are left, so that a small budget still gives an estimate."""


def solve(engine: Engine, runtime: Runtime, chains: Floats) -> Findings | None:
    """Find all that adds to the goals; None if the states that matter cannot be listed.

    Args:
        engine: the system under a fixed policy.
        runtime: gives the randomness and the budgets. If the time runs out, `BudgetSpent` is raised.
        chains: `[counter, chain]`, typical states.
    """
    goals, last_event = Goals.of(engine), _last_event(runtime)
    counters = influences(engine, goals.columns)
    if not counters:  # No total depends on the state.
        nothing = np.zeros(engine.columns.size)
        return Findings(nothing, nothing, (), chains[:, :0], 1.0, 1.0, [], exhaustive=True, listed=True)
    if not moves(engine):
        countable = not (chains % 1).any() and not noise_size(engine.system)
        found = search_cells(engine, runtime, goals, chains, last_event) if countable else None
        return found if found and found.totals[goals.required].all() else None
    if found := push_frontier(engine, runtime, goals, counters, chains, last_event):
        return found
    needed = influences(engine, goals.required)
    if 0 < len(needed) < len(counters) and (
        found := push_frontier(engine, runtime, Goals(goals.required, []), needed, chains, last_event)
    ):
        return found.join(search_axes(engine, runtime, Goals([], goals.secondary), chains, None, last_event))
    return None


def explore(engine: Engine, runtime: Runtime, chains: Floats, score: LoadFunction | None = None) -> Findings:
    """`solve`, or failing that search single axes, among them a user's `score`.

    This is the check for the methods that learn no value.
    """
    found = solve(engine, runtime, chains)
    return found or search_axes(engine, runtime, Goals.of(engine), chains, score, _last_event(runtime))


def _last_event(runtime: Runtime) -> float:
    return runtime.events + _EVENT_SHARE * runtime.events_left
