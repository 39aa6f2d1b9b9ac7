"""Small Markov chains, solved without subtraction so that tiny probabilities keep their relative accuracy."""

import math
from dataclasses import dataclass

import numpy as np

_ORDER = 12
"""The most jumps in one step of uniformisation. Even on the way to a rare exit, a step averages under one."""
_NEGLIGIBLE = 1e-150
"""Smaller chances are dropped, since their products would be subnormal, and slow."""


def stationary(rates: np.ndarray) -> np.ndarray:
    """The stationary distribution, by GTH elimination. The diagonal of `rates` is ignored."""
    rates = rates.copy()
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        first = int(np.argmax(rates[:k, k] > 0))
        rates[first:k, :k] += np.outer(rates[first:k, k], rates[k, :k])
    weights = np.ones(len(rates))
    for k in range(1, len(rates)):
        weights[k] = weights[:k] @ rates[:k, k]
    return weights / weights.sum()


@dataclass(frozen=True)
class Passage:
    """A chain that starts in state 0, moves at `rates`, and ends at the rate `exits` of its state."""

    rates: np.ndarray
    exits: np.ndarray

    @classmethod
    def into(cls, rates: np.ndarray, target: np.ndarray) -> "Passage":
        return cls(rates[~target][:, ~target], rates[~target][:, target].sum(1))

    def mean_time(self) -> float:
        """One over the rate of exits, when each is followed by a restart."""
        restarted = self.rates.copy()
        restarted[:, 0] += self.exits
        return float(1 / (stationary(restarted) @ self.exits))

    def hazard(self, times: np.ndarray) -> np.ndarray:
        """Minus the logarithm of the chance to last until each of `times`.

        The transitions of a short step are squared until the survivors' distribution has settled. From then
        on they exit at a constant rate.
        """
        rates = np.pad(np.column_stack([self.rates, self.exits]), ((0, 1), (0, 0)))
        pace = 2 * rates.sum(1).max()
        jumps = rates / pace + np.diag(1 - rates.sum(1) / pace)
        step = min(0.5 / pace, times.max() / 1024)
        powers, settled = [_uniformised(np.eye(len(rates)), jumps, pace * step)], False
        while not settled and step * 2 ** (len(powers) - 1) < times.max():
            powers.append(_stochastic(powers[-1] @ powers[-1]))
            before, after = (power[0, :-1] for power in powers[-2:])
            settled = after.sum() < 1e-30 or np.allclose(
                before / before.sum(), after / after.sum(), rtol=1e-10, atol=1e-100
            )
        early, index = np.unique(np.minimum(times, step * 2 ** (len(powers) - 1)), return_inverse=True)
        steps, rest = np.divmod(early, step)
        rows = _uniformised(np.eye(1, len(rates)).repeat(len(early), 0), jumps, pace * rest[:, None])
        for power in powers:
            steps, odd = np.divmod(steps, 2)
            rows[odd > 0] = rows[odd > 0] @ power
        alive = np.maximum(rows[:, :-1].sum(1), _NEGLIGIBLE)
        late = rows[-1, :-1] @ self.exits / alive[-1]
        return np.log1p(rows[:, -1] / alive)[index] + late * (times - early[index])


def first_exit(passages: list[Passage], horizon: float | None) -> float:
    """The chance that one of some independent chains ends by `horizon`; without one, the mean time to that.

    The mean time is the integral of the product of the survival functions. In the logarithm of time it is
    smooth and dies away at both ends, so the trapezoidal rule converges geometrically.
    """
    if horizon is not None:
        return -math.expm1(-sum(one.hazard(np.array([horizon]))[0] for one in passages))
    spacing = 0.25
    times = np.exp(np.arange(-20, 250, spacing))
    return float(spacing * times @ np.exp(-sum(one.hazard(times) for one in passages)))


def _uniformised(rows: np.ndarray, jumps: np.ndarray, mean: float | np.ndarray) -> np.ndarray:
    """The distributions `rows` after a Poisson number of `jumps`."""
    total = rows
    for count in range(1, _ORDER + 1):
        rows = rows @ jumps * (mean / count)
        rows[rows < _NEGLIGIBLE] = 0
        total = total + rows
    return _stochastic(total)


def _stochastic(rows: np.ndarray) -> np.ndarray:
    """Rows that sum to one. Rounding in their sums would otherwise double with each squaring."""
    return np.where(rows < _NEGLIGIBLE, 0, rows / rows.sum(1, keepdims=True))
