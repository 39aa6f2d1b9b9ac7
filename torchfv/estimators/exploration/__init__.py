"""The scout: finds where a system's costs lie, and which states lead to them, if those can be listed.

1. Cut the states into cells, and visit each that is not far rarer than the cost found so far: a network's by
   pushing a `frontier`, and a simulator's by a weighted `ensemble`.
2. The flows between the cells define a `coarse` chain. Solve it for each cell's probability and value.
3. The log of the value is the ladder's score, and every estimate is checked against the chain's totals.
"""

from __future__ import annotations

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.interface import Engine
from torchfv.estimators.exploration.ensemble import search_cells
from torchfv.estimators.exploration.findings import Findings
from torchfv.estimators.exploration.frontier import push_frontier
from torchfv.estimators.goals import Goals
from torchfv.estimators.structure import influences
from torchfv.model.simulator import noise_size
from torchfv.runtime import Runtime

__all__ = ["Findings", "solve"]


def solve(engine: Engine, runtime: Runtime, chains: Floats) -> Findings | None:
    """Find all that adds to the goals; None if the states that matter cannot be listed.

    Args:
        engine: the system under a fixed policy.
        runtime: gives the randomness and the budgets. If the time runs out, `BudgetSpent` is raised.
        chains: `[counter, chain]`, typical states.
    """
    goals = Goals.of(engine)
    if not (counters := influences(engine, goals.columns)):  # No total depends on the state.
        nothing = np.zeros(engine.columns.size)
        return Findings(
            totals=nothing, least=nothing, costly=chains[:, :0], exhaustive=True, empty=goals.required
        )
    if engine.model:
        return push_frontier(engine, runtime, goals, counters, chains)
    found = None if (chains % 1).any() or noise_size(engine.system) else search_cells(engine, runtime, chains)
    return found if found and found.totals[goals.required].all() else None
