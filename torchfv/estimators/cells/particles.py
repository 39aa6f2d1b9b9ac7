"""The particles of the weighted ensemble: they move, and are then split and merged within each cell."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfv.arrays import Floats, unique_rows
from torchfv.engine.interface import Engine, Step
from torchfv.estimators.report import rough
from torchfv.model.simulator import action_bounds, observe, time_limit, untimed
from torchfv.particles.partition import are_whole, enclosing, finest_cells
from torchfv.particles.population import Population
from torchfv.particles.sample import Sample
from torchfv.policies.call import action_chances, within_mask
from torchfv.resampling import resample
from torchfv.results import Estimate
from torchfv.runtime import Runtime, State

_STAY = 0.1
"""The share of a particle's weight that stays behind at each step. That leaves the stationary distribution
as it is, and no cell that was once reached is ever emptied."""
_RANDOM = 0.25
"""The share of actions that are drawn uniformly, with a weight that corrects for it."""
_PARTICLES, _MOST_PARTICLES = 2**11, 2**14
"""The first gives two coordinates a grid of 32 by 32, and the second gives 8,192 states a cell each."""


def advance(
    engine: Engine, runtime: Runtime, memory: State, particles: int | None, steps: int, rarest: float
) -> Estimate:
    """Move the `particles` in `memory` by `steps` steps, and return the states that they left."""
    simulator, visits, totals = engine.system, [], torch.zeros(engine.columns.size, dtype=torch.float64)
    if not memory:
        memory.update(vars(Population.at(torch.tensor(engine.initial).repeat(particles or _PARTICLES, 1))))
    now = Population(memory["states"], memory["weights"])
    for _ in range(steps):
        moved, step = _move(engine, runtime, now)
        visits.append(
            Sample.of((moved.weights * step.durations).numpy(), now.weights.numpy(), now.states.numpy().T)
        )
        totals += moved.weights @ step.totals
        weights = torch.cat([_STAY * now.weights, (1 - _STAY) * moved.weights]).clamp(min=1e-300)
        pool = Population(torch.cat([now.states, moved.states]), weights / weights.sum())
        if rarest:
            pool = pool.take((pool.weights >= rarest).nonzero()[:, 0])
        points = observe(simulator, pool.states).numpy()
        memory["box"] = enclosing(points, None if rarest else memory.get("box"))
        size = particles or _enough(points, len(now.weights))
        cells = finest_cells(points, memory["box"], size // 2)
        now = pool.regroup(cells, _targets(pool.masses(cells), size, runtime.rng), runtime.rng)
        if runtime.exhausted:
            break
    memory.update(vars(now))
    counters = len(engine.initial)
    return rough(engine, totals[None].numpy(), Sample.join(visits).merged(counters).buffer(counters))


def _move(engine: Engine, runtime: Runtime, now: Population) -> tuple[Population, Step]:
    """One step, with the likelihood ratios of the actions in the weights.

    A time limit strikes at random instead, once in so many steps: the particles that got furthest would
    otherwise be the ones with no time left to get further.
    """
    simulator: Any = engine.system
    states, (actions, ratios) = now.states, _explore(engine, now.states, runtime.rng)
    if limit := time_limit(simulator):
        states = states.clone()
        states[torch.from_numpy(runtime.rng.random(len(states)) < 1 / limit), -1] = limit - 1
    step = engine.step(states, runtime.seeds(1)[0], actions)
    return Population(untimed(simulator, step.states), now.weights * ratios), step


def _explore(
    engine: Engine, states: Tensor, rng: np.random.Generator
) -> tuple[Tensor | None, Tensor | float]:
    """Actions, and their likelihood ratios. Continuous ones are left to the policy and its own noise."""
    if action_bounds(engine.system) is not None:
        return None, 1.0
    chances = action_chances(engine.system, engine.policy, states)
    even = within_mask(engine.system, states, torch.full_like(chances, 1 / chances.shape[1]))
    proposals = (1 - _RANDOM) * chances + _RANDOM * even
    bounds = proposals.cumsum(1)
    actions = (bounds[:, :-1] <= torch.from_numpy(rng.random((len(bounds), 1))) * bounds[:, -1:]).sum(1)
    return actions, (chances / proposals).gather(1, actions[:, None])[:, 0]


def _enough(points: Floats, size: int) -> int:
    """Twice `size` if whole-numbered `points` outnumber the cells: in a maze, a cell must not span a wall."""
    crowded = size < _MOST_PARTICLES and are_whole(points) and len(unique_rows(points)[0]) > size // 2
    return 2 * size if crowded else size


def _targets(masses: Tensor, size: int, rng: np.random.Generator) -> Tensor:
    """Whole numbers, so that no cell loses its weight to chance."""
    extra = resample(masses.numpy() + 1 / len(masses), size - len(masses), rng)
    return torch.from_numpy(1.0 + np.bincount(extra, minlength=len(masses)))
