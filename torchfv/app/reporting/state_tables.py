"""The policy of a small system, and the ways to a target, as CSV tables."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from torchfv.app.reporting.figures.labels import counter_names, output_names
from torchfv.app.reporting.tables import to_csv
from torchfv.arrays import Floats
from torchfv.model.network import model_of
from torchfv.model.search import explore
from torchfv.particles.buffer import ParticleBuffer
from torchfv.policies.call import acceptance
from torchfv.policies.continuous import greedy_actions
from torchfv.policies.shape import Shape
from torchfv.results import Trajectories

MAX_STATES = 20_000
MAX_OPEN_COUNTERS = 3
"""Counters up to which a system without bounds, or a black box, counts as small."""


def policy_table(system: Any, policy: nn.Module, buffer: ParticleBuffer) -> str | None:
    """One row a state, with the probability of each decision; 0 where the event or option cannot be had."""
    states = _states(system, buffer)
    if states is None:
        return None
    states = states[:, np.lexsort(states[::-1])]
    if (shape := Shape.of(system)).bounds:
        with torch.no_grad():
            chosen = greedy_actions(policy, shape, torch.tensor(states.T)).numpy().T
    else:
        chosen = acceptance(policy, states)
    if model := model_of(system):
        chosen = model.choices.shares(states, chosen) * model.choices.open(states)
    rows = [[f"{cell:.9g}" for cell in row] for row in np.vstack([states, chosen]).T.tolist()]
    return to_csv([[*counter_names(system), *output_names(system)], *rows])


def paths_table(system: Any, paths: Mapping[str, Trajectories]) -> str:
    """One row a point of a trajectory."""
    rows = [
        [name, number, *(f"{cell:.9g}" for cell in (weight, time, *state))]
        for name, found in paths.items()
        for number, weight in enumerate(found.weights.tolist())
        for time, state in zip(found.times[number].tolist(), found.states[number].tolist(), strict=True)
        if not math.isnan(time)
    ]
    return to_csv([["target", "path", "weight", "time", *counter_names(system)], *rows])


def _states(system: Any, buffer: ParticleBuffer) -> Floats | None:
    """Every state of a network whose counters are all limited; otherwise those that the policy visits."""
    model = model_of(system)
    if model and np.isfinite(model.upper_bounds).all():
        found = explore(model, MAX_STATES)
        return found.states if found.complete else None
    seen = np.unique(buffer.states.numpy(), axis=0).T
    small = (
        0 < seen.shape[1] <= MAX_STATES and len(seen) <= MAX_OPEN_COUNTERS and (seen == seen.round()).all()
    )
    return seen if small else None
