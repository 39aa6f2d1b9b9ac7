"""The policy of a small system as a CSV table."""

from typing import Any

import numpy as np
from torch import nn

from torchfv.app.reporting.figures.labels import counter_names, output_names
from torchfv.app.reporting.tables import to_csv
from torchfv.arrays import Floats
from torchfv.model.network import model_of
from torchfv.model.search import explore
from torchfv.particles.buffer import ParticleBuffer
from torchfv.policies.call import acceptance

MAX_STATES = 20_000
MAX_OPEN_COUNTERS = 3
"""Counters up to which a system without bounds, or a black box, counts as small."""


def policy_table(system: Any, policy: nn.Module, buffer: ParticleBuffer) -> str | None:
    """One row a state, with the probability of each decision; 0 where the event or option cannot be had."""
    states = _states(system, buffer)
    if states is None:
        return None
    states = states[:, np.lexsort(states[::-1])]
    chosen = acceptance(policy, states)
    if model := model_of(system):
        chosen = model.choices.shares(states, chosen) * model.choices.open(states)
    rows = [[f"{cell:.9g}" for cell in row] for row in np.vstack([states, chosen]).T.tolist()]
    return to_csv([[*counter_names(system), *output_names(system)], *rows])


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
