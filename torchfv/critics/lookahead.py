"""Turns any value function into a critic's answer."""

import numpy as np
import torch

from torchfv.critics import Decisions, Differences
from torchfv.critics.branches import Branches
from torchfv.critics.outcomes import Outcomes, Value
from torchfv.engine.interface import Engine
from torchfv.model.simulator import observe
from torchfv.runtime import Runtime

_MOST_SAMPLES = 2**16
"""It bounds the memory, and the time for which a budget goes unchecked."""


@torch.no_grad()
def lookahead(
    engine: Engine,
    runtime: Runtime,
    decisions: Decisions,
    value: Value,
    cost_rate: float = 0.0,
    discount: float = 1.0,
) -> Differences:
    """Compare choices by the cost of one step plus the value of where it leads.

    On a network the step is taken in expectation. On a simulator it is sampled, on common random numbers.

    Args:
        engine, runtime, decisions: as a critic receives them.
        value: maps float64 observations `[batch, observation]` to the cost to come, one number each.
        cost_rate: what `value` is relative to, for each unit of a step's time; zero if it is a total.
        discount: for the step.
    """
    here = value(observe(engine.system, decisions.states)).flatten().double()
    if engine.model:
        branches = Branches.of(engine, decisions)
        left, right = (value(torch.from_numpy(side.T)).flatten() for side in (branches.left, branches.right))
        gaps = branches.differences(discount * (left - right).double().numpy())
        return Differences(torch.from_numpy(gaps), state_values=here)
    if decisions.choices.ndim > 1:
        outcomes = Outcomes.of_simulator(engine, runtime.seeds(1)[0], decisions.states, decisions.choices)
        found = outcomes.action_values(value, cost_rate, discount)
        return Differences(found - found.gather(1, decisions.against[:, None]), state_values=here)
    samples = (decisions.samples * min(1, _MOST_SAMPLES / int(decisions.samples.sum()))).ceil().long()
    owners = torch.repeat_interleave(samples)
    outcomes = Outcomes.of_simulator(engine, runtime.seeds(1)[0], decisions.states[owners])
    found, rows = outcomes.action_values(value, cost_rate, discount), np.arange(len(owners))
    sums = torch.bincount(
        owners, found[rows, decisions.choices[owners]] - found[rows, decisions.against[owners]]
    )
    return Differences(sums / samples, state_values=here)
