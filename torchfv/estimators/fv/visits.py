"""An absorption set learned from visits, for a simulator that has no score to bound."""

from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchfv.engine.factory import make_engine
from torchfv.engine.interface import Engine
from torchfv.model.simulator import Simulator, initial_states, observe
from torchfv.runtime import Runtime

_CHAINS, _STEPS, _EVERY = 64, 256, 8
_NEIGHBOUR = 16
"""A state is the rarer, the further off this many visits are: the nearest-neighbour estimate of a density."""


def scored_by_visits(engine: Engine, runtime: Runtime) -> Engine:
    """Give a simulator with no score one that is low where plain chains under the policy often go."""
    simulator = engine.system
    if not isinstance(simulator, Simulator) or hasattr(simulator, "score"):
        return engine
    states, visits = initial_states(simulator, _CHAINS), []
    for step, seed in enumerate(runtime.seeds(_STEPS)):
        states = engine.step(states, seed).states
        visits.append(observe(simulator, states)[step % _EVERY :: _EVERY])
    return make_engine(_Scored(simulator, torch.cat(visits)), engine.policy, runtime)


class _Scored:
    """A simulator whose score is the mean distance to the nearest `visits`."""

    def __init__(self, simulator: Simulator, visits: Tensor) -> None:
        self._simulator, spreads = simulator, visits.std(0).numpy()
        self._scales = np.where(spreads > 0, spreads, 1)
        self._tree = KDTree(visits.numpy() / self._scales)
        self.num_actions = simulator.num_actions
        self.initial_state = simulator.initial_state
        self.step = simulator.step

    def __getattr__(self, name: str) -> Any:
        return getattr(self._simulator, name)

    def score(self, states: Tensor) -> Tensor:
        seen = observe(self._simulator, states).cpu().numpy() / self._scales
        return states.new_tensor(self._tree.query(seen, _NEIGHBOUR)[0].mean(1))
