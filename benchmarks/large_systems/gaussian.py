"""Linear Gaussian simulators that fail when a linear figure of the state passes a bound."""

import math
from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from scipy import linalg, special, stats

from benchmarks.large_systems import draws
from benchmarks.large_systems.case import TARGET, Draft
from benchmarks.large_systems.chains import Passage

SHARES = (0.4, 0.3, 0.3)
ALWAYS_OPEN = 1e-8
"""A case that is rarer than this always has a `noise_size`."""


class Linear:
    """x' = A x + B noise from x = 0, in steps of time 1. It has failed where c.x, or |c.x|, is above b."""

    num_actions = 1

    def __init__(
        self,
        a: np.ndarray,
        b: np.ndarray,
        c: np.ndarray,
        bound: float,
        two_sided: bool,
        scored: bool,
        open_noise: bool,
    ) -> None:
        self.a, self.b, self.bound = torch.tensor(a), torch.tensor(b), bound
        self._level = partial(_level, torch.tensor(c), two_sided)
        if scored:
            self.score = self._level
        if open_noise:
            self.noise_size = b.shape[1]

    def initial_state(self) -> torch.Tensor:
        return torch.zeros(len(self.a), dtype=torch.float64)

    def step(
        self, states: torch.Tensor, actions: torch.Tensor, noise: torch.Tensor | torch.Generator
    ) -> tuple:
        if isinstance(noise, torch.Generator):
            shape = (len(states), self.b.shape[1])
            noise = torch.randn(shape, generator=noise, dtype=states.dtype, device=states.device)
        after = states @ self.a.to(states).T + noise @ self.b.to(states).T
        cost = self.targets(after)[TARGET].to(states)
        return after, cost, torch.ones_like(cost)

    def targets(self, states: torch.Tensor) -> dict[str, torch.Tensor]:
        return {TARGET: self._level(states) > self.bound}


def _level(c: torch.Tensor, two_sided: bool, states: torch.Tensor) -> torch.Tensor:
    level = states @ c.to(states)
    return level.abs() if two_sided else level


def draft(rng: Generator, question: str, depth: float, size: int | None = None) -> Draft:
    """A simulator in `size` coordinates. The figure c.x has a stationary variance of one."""
    size, kind = size or int(rng.integers(2, 13)), str(rng.choice(["scalar memory", "lags", "rotations"]))
    two_sided, scored, open_noise = (rng.random(3) < 0.5).tolist()
    memory = _memory(rng)
    a, b, c = _dynamics(rng, kind, size, memory)
    if question != "stationary":  # The first coordinate runs by itself, and is then mixed with the others.
        c, basis = np.eye(size)[0], np.linalg.qr(rng.normal(size=(size, size)))[0]
        a[0] = memory * c
        a, b, c = basis @ a @ basis.T, basis @ b, basis @ c
    c = c / math.sqrt(c @ linalg.solve_discrete_lyapunov(a, b @ b.T, method="direct") @ c)
    bound = round(-float(special.ndtri(min(10**-depth, 0.3) / (1 + two_sided))), 3)
    horizon = int(rng.integers(20, 101)) if question == "horizon" else None
    if question == "stationary":
        exact = (1 + two_sided) * float(special.ndtr(-bound))
    else:
        exact = passage(memory, bound, two_sided, horizon)
    open_noise |= (1 / exact if question == "mean time" else exact) < ALWAYS_OPEN
    description = (
        f"{size} coordinates with {kind}, {'|c.x|' if two_sided else 'c.x'} > {bound}"
        f"{', a score' * scored}{f', noise_size {b.shape[1]}' * open_noise}"
    )
    return Draft(Linear(a, b, c, bound, two_sided, scored, open_noise), exact, description, math.inf, horizon)


def passage(memory: float, bound: float, two_sided: bool, steps: int | None, nodes: int = 240) -> float:
    """The chance that an AR(1) process from 0 passes `bound` within `steps`; without those, the mean time.

    The process has a stationary variance of one. Gauss-Legendre quadrature makes it a finite chain.
    """
    low, deviation = -bound if two_sided else -8, math.sqrt(1 - memory**2)
    points, weights = special.roots_legendre(nodes)
    points, weights = np.append(0, low + (bound - low) * (points + 1) / 2), np.append(0, weights)
    means = memory * points
    moves = stats.norm.pdf(points, means[:, None], deviation) * weights * (bound - low) / 2
    exits = special.ndtr((means - bound) / deviation) + two_sided * special.ndtr((low - means) / deviation)
    if steps is None:
        return Passage(moves, exits).mean_time()
    chances = np.zeros(len(points))
    for _ in range(steps):
        chances = exits + moves @ chances
    return float(chances[0])


def _memory(rng: Generator) -> float:
    return 1 - draws.spread(rng, 0.03, 0.6)


def _dynamics(rng: Generator, kind: str, size: int, memory: float) -> tuple[np.ndarray, ...]:
    """A, B and c."""
    noises = size if kind == "scalar memory" else int(rng.integers(1, size + 1))
    a, b, c = memory * np.eye(size), rng.normal(size=(size, noises)), rng.normal(size=size)
    if kind == "lags":  # Each coordinate follows the one before, and the figure is the last.
        memories = np.array([memory, *rng.uniform(0, 0.85, size - 1)])
        a, c = np.diag(memories) + np.diag(1 - memories[1:], -1), np.eye(size)[-1]
        b = np.eye(size, noises) * np.append(1, rng.uniform(0.05, 0.5, noises - 1))
    elif kind == "rotations":
        for k in range(size % 2, size, 2):
            angle = draws.spread(rng, 0.1, 2)
            cos, sin = math.cos(angle), math.sin(angle)
            a[k : k + 2, k : k + 2] = _memory(rng) * np.array([[cos, -sin], [sin, cos]])
    return a, b, c
