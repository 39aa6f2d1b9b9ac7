"""An absorption set learned from visits, for a simulator that has no score to bound."""

from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchfv.engine.factory import make_engine
from torchfv.engine.interface import Engine
from torchfv.model.simulator import Simulator, Wrapper, initial_states, observe
from torchfv.runtime import Runtime

_CHAINS, _STEPS, _EVERY = 64, 256, 8
_NEIGHBOUR = 16
"""A state is the rarer, the further off this many visits are: the nearest-neighbour estimate of a density."""


def scored_by_visits(engine: Engine, runtime: Runtime) -> Engine:
    """Give a simulator with no score one that is low where plain chains under the policy often go."""
    simulator: Any = engine.system
    if engine.model or hasattr(simulator, "score"):
        return engine
    states, visits = initial_states(simulator, _CHAINS), []
    for step, seed in enumerate(runtime.seeds(_STEPS)):
        states = engine.step(states, seed).states
        visits.append(observe(simulator, states)[step % _EVERY :: _EVERY])
    return make_engine(_Scored(simulator, torch.cat(visits)), engine.policy, runtime)


class _Scored(Wrapper):
    """A simulator whose score is the mean distance to the nearest `visits`."""

    def __init__(self, simulator: Simulator, visits: Tensor) -> None:
        super().__init__(simulator)
        spreads = visits.std(0).numpy()
        self._scales = np.where(spreads > 0, spreads, 1)
        self._tree = KDTree(visits.numpy() / self._scales)

    def score(self, states: Tensor) -> Tensor:
        seen = observe(self.simulator, states).cpu().numpy() / self._scales
        return states.new_tensor(self._tree.query(seen, _NEIGHBOUR)[0].mean(1))
