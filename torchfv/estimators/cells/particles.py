"""The particles of the weighted ensemble: they move, and are then split and merged within each cell."""

import math

import numpy as np
import torch
from torch import Tensor

from torchfv.arrays import Floats, Ints, unique_rows
from torchfv.buffer import ParticleBuffer
from torchfv.engine.stepper import Stepper
from torchfv.features.grid import are_whole, enclosing, grid_cells
from torchfv.model.simulator import initial_states, observe, time_limit, untimed
from torchfv.resampling import resample
from torchfv.results import Estimate, Interval
from torchfv.runtime import Runtime, State

_STAY = 0.1
"""The share of a particle's weight that stays behind at each step. That leaves the stationary distribution
as it is, and no cell that was once reached is ever emptied."""
_RANDOM = 0.25
"""The share of actions that are drawn uniformly, with a weight that corrects for it."""
_PARTICLES, _MOST_PARTICLES = 2**11, 2**14
"""The first gives two coordinates a grid of 32 by 32, and the second gives 8,192 states a cell each."""
_DEEPEST_LEVEL = 8
"""All rarer cells share a level, or a long dead end would take most of the say from the common states."""


def advance(stepper: Stepper, runtime: Runtime, memory: State, particles: int | None, steps: int) -> Estimate:
    """Move the `particles` in `memory` by `steps` steps, and return the states that they left."""
    simulator, visits = stepper.simulator, []
    if not memory:
        size = particles or _PARTICLES
        memory.update(states=initial_states(simulator, size), weights=np.full(size, 1 / size))
    for _ in range(steps):
        states, weights = memory["states"], memory["weights"]
        moved, costs, times, ratios = _move(stepper, states, runtime.rng)
        visits.append((states.numpy(), weights, weights * ratios * costs, weights * ratios * times))
        pool = torch.cat([states, moved])
        points = observe(simulator, pool).numpy()
        memory["box"] = enclosing(points, memory.get("box"))
        size = particles or _enough(points, len(states))
        cells = grid_cells(points, memory["box"], size // 2)
        shares = np.append(_STAY * weights, (1 - _STAY) * weights * ratios).clip(1e-300)
        parents, memory["weights"] = _regroup(cells, shares / shares.sum(), size, runtime.rng)
        memory["states"] = pool[parents]
        if runtime.exhausted:
            break
    seen, weights, costs, times = map(np.concatenate, zip(*visits, strict=True))
    rate = float(costs.sum() / times.sum()) if times.any() else math.nan
    distinct, places = unique_rows(seen)
    states = torch.from_numpy(distinct)
    weights, times = (np.bincount(places, part).astype(float) for part in (weights, times))
    levels = _levels(grid_cells(observe(simulator, states).numpy(), memory["box"], size // 2), weights)
    times = times if times.any() else weights
    buffer = ParticleBuffer(
        states, *map(torch.from_numpy, (times / times.sum(), weights / times.sum(), levels))
    )
    return Estimate(
        cost_rate=Interval(rate),
        cost_per_arrival=Interval(),
        blocking={},
        targets={},
        converged=False,
        warnings=[],
        buffer=buffer,
    )


def _move(
    stepper: Stepper, states: Tensor, rng: np.random.Generator
) -> tuple[Tensor, Floats, Floats, Floats]:
    """One step: the next states, the costs, the durations and the likelihood ratios of the actions.

    A time limit strikes at random instead, once in so many steps: the particles that got furthest would
    otherwise be the ones with no time left to get further.
    """
    simulator, chances = stepper.simulator, stepper.chances(states)
    proposals = (1 - _RANDOM) * chances + _RANDOM / chances.shape[1]
    actions = stepper.draw(proposals)
    if limit := time_limit(simulator):
        states = states.clone()
        states[torch.from_numpy(rng.random(len(states)) < 1 / limit), -1] = limit - 1
    moved, costs, times = stepper.step(states, actions)
    ratios = (chances / proposals).gather(1, actions[:, None])[:, 0]
    return untimed(simulator, moved), costs.numpy(), times.numpy(), ratios.numpy()


def _enough(points: Floats, size: int) -> int:
    """Twice `size` if whole-numbered `points` outnumber the cells: in a maze, a cell must not span a wall."""
    crowded = size < _MOST_PARTICLES and are_whole(points) and len(unique_rows(points)[0]) > size // 2
    return 2 * size if crowded else size


def _regroup(cells: Ints, weights: Floats, size: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Pick `size` particles and their weights: one a cell, and the rest by weight and by cell alike."""
    masses = np.bincount(cells, weights).astype(float)
    extra = resample(masses + 1 / len(masses), size - len(masses), rng)
    counts = 1 + np.bincount(extra, minlength=len(masses))
    order = np.argsort(cells, kind="stable")
    parents = order[resample((weights / masses[cells] * counts[cells])[order], size, rng)]
    return parents, (masses / counts)[cells[parents]]


def _levels(cells: Ints, weights: Floats) -> Ints:
    """For each particle, the decade in which lies the weight of all the cells that are as rare as its own."""
    masses = np.bincount(cells, weights / weights.sum())
    order, tails = np.argsort(masses), np.empty(len(masses))
    tails[order] = np.cumsum(masses[order])
    return np.minimum(-np.log10(tails), _DEEPEST_LEVEL).astype(np.int64)[cells]
