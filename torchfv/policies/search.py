"""A short search of all that random actions can reach in a simulator."""

from dataclasses import dataclass

import numpy as np
import torch

from torchfv.arrays import Floats
from torchfv.model.simulator import Simulator, checked_step, initial_states, observe, random_actions, untimed
from torchfv.particles.partition import are_whole, enclosing, finest_cells
from torchfv.particles.population import Population

_WALKERS = 512
"""Enough for a grid of 22 by 22, and few enough that a step costs a simulator little more than one would."""
_STRIDE = 64
"""The search ends once so many steps have widened its box by under 1%."""


@dataclass(frozen=True)
class Sightings:
    """What a search has seen.

    Attributes:
        box: `[2, observation]`, the least and the greatest observation.
        whole: whether the observations are whole numbers.
        settled: whether the box had stopped growing.
        costs, durations: the least and the greatest of a step.
    """

    box: Floats
    whole: bool
    settled: bool
    costs: Floats
    durations: Floats


@torch.no_grad()
def search(simulator: Simulator, steps: int = 12 * _STRIDE) -> Sightings:
    """Keep a walker in every cell of a grid that any has reached, for at most `steps` steps."""
    generator, rng = torch.Generator().manual_seed(0), np.random.default_rng(0)
    states = initial_states(simulator, _WALKERS)
    box = enclosing(observe(simulator, states).numpy())
    before, accrued, settled = box, None, False
    for step in range(1, steps + 1):
        actions = random_actions(simulator, _WALKERS, generator)
        moved, *amounts = checked_step(simulator, untimed(simulator, states), actions, generator)
        states = torch.cat([states, moved])
        seen = observe(simulator, states).numpy()
        box, accrued = enclosing(seen, box), enclosing(torch.stack(amounts, 1).numpy(), accrued)
        cells = finest_cells(seen, box, _WALKERS)
        # The newest walker in each cell has all its weight.
        newest = cells.new_zeros(int(cells.max()) + 1).scatter_reduce_(
            0, cells, torch.arange(len(cells)), "amax"
        )
        walkers = Population(states, states.new_zeros(len(states)).index_fill_(0, newest, 1.0))
        states = walkers.regroup(cells, states.new_full(newest.shape, _WALKERS / len(newest)), rng).states
        if step % _STRIDE == 0:
            if settled := bool((np.ptp(box, axis=0) <= 1.01 * np.ptp(before, axis=0)).all()):
                break
            before = box
    assert accrued is not None
    return Sightings(box, are_whole(seen), settled, *accrued.T)
