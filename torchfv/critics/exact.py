"""The critic that reads the exact solution: for checking the others on small systems."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from torchfv.critics import REJECT, Decisions, Differences
from torchfv.critics.branches import Contrast
from torchfv.errors import InputError
from torchfv.exact.network import solve
from torchfv.model.network import Network
from torchfv.policies.call import acceptance

if TYPE_CHECKING:
    from torchfv.engine.interface import Engine
    from torchfv.results import Estimate
    from torchfv.runtime import Runtime, State


@dataclass(frozen=True)
class ExactCritic:
    """The true Q differences of a network that is small enough to solve."""

    def differences(
        self, engine: Engine, runtime: Runtime, estimate: Estimate, decisions: Decisions, memory: State
    ) -> Differences:
        if not isinstance(engine.system, Network):
            raise InputError("critic: exact needs a network; use critic=coupling for a simulator")
        model, states = engine.system.model, decisions.states.numpy().T
        choices = decisions.choices.numpy()
        against = decisions.against.numpy()
        rows = np.arange(len(decisions))
        worth = solve(engine.system, engine.policy, cover=states).share_values(states)
        gaps = worth[choices, rows] - np.where(against == REJECT, 0, worth[against, rows])
        shares = model.choices.shares(states, acceptance(engine.policy, states, len(worth)))
        return Differences(
            decisions.states.new_tensor(gaps / Contrast.of(model, states, shares, choices, against).rates)
        )
