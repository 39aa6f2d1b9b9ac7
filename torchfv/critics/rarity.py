"""How far out in the stationary tail a state lies, read off a buffer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.score import Score
from torchfv.model.network import model_of
from torchfv.particles.buffer import ParticleBuffer

_CELLS = 1024
"""Along each load: finer than a step of most counters, and still quick to tabulate at every update."""


class Rarity:
    """-log P(load >= the state's load), for the limit, target, counter or score that makes it largest.

    It rises about as the log of the chance of going on to a costly state does.
    """

    def __init__(self, system: Any, buffer: ParticleBuffer) -> None:
        self._loads = _loads(system, buffer.states.shape[1])
        loads, weights = self._loads(buffer.states.numpy().T), buffer.weights.numpy()
        self._lowest = loads.min(1, keepdims=True)
        spans = loads.max(1, keepdims=True) - self._lowest
        self._scale = (_CELLS - 1) / np.where(spans > 0, spans, np.inf)
        masses = np.array([np.bincount(cells, weights, _CELLS) for cells in self._cells(loads)])
        self._table = -np.log(np.maximum(masses[:, ::-1].cumsum(1)[:, ::-1], 1e-300))

    def __call__(self, states: Floats) -> Floats:
        """`[particle]`, for `states` `[counter, particle]`."""
        rows = zip(self._table, self._cells(self._loads(states)), strict=True)
        return np.max([row.take(cells) for row, cells in rows], axis=0)

    def _cells(self, loads: Floats) -> np.ndarray:
        return ((loads - self._lowest) * self._scale + 0.5).clip(0, _CELLS - 1).astype(np.intp)


def _loads(system: Any, counters: int) -> Callable[[Floats], Floats]:
    """A function from `[counter, particle]` to `[load, particle]`."""
    if model := model_of(system):
        known = np.array([load.weights for load in (*model.limits, *model.target_loads)])
        loads = known if len(known) else np.ones((1, counters))
        # A counter that is in no load may still cause the cost, by rising or by falling: a crew that is away.
        others = np.eye(counters)[~known.reshape(-1, counters).any(0) & (counters > 1)]
        return partial(np.matmul, np.vstack([loads, others, -others]))
    score = Score(getattr(system, "score", None) or np.ones(counters))
    return lambda states: score(states)[None]
