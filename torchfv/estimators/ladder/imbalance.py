"""How far a score is from the logarithm of a value, judged by a network's rates and with no noise.

Where no cost accrues, the cost ahead of a state is the mean of that ahead of the next one (Bellman's
equation). So under an ideal score S, exp(S) does not drift.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, vstack

from torchfv.arrays import Floats, Ints
from torchfv.engine.interface import Engine
from torchfv.engine.score import Score

_PART = 256
"""States whose jumps are listed at once. In a network of a hundred counters they take some 20 MB."""
_STEEPEST = 30.0
"""A jump that changes a score by more is taken to change it by this much, which keeps all sums in range."""


@dataclass(frozen=True)
class Imbalance:
    """The drift of exp(S) over the variance of a step of S, at a sample of states.

    It is about half the relative error of the score's slope. A score is given as weights of features.
    """

    changes: csr_array
    """`[jump, feature]`."""
    sources: Ints
    chances: Floats
    weights: Floats
    units: Floats
    """`[state]`: that variance."""

    @classmethod
    def at(
        cls, engine: Engine, goals: list[int], score: Score, features: Floats, states: Floats, weights: Floats
    ) -> Imbalance | None:
        """For `features` `[feature, term]` of `score`, or None if the rates are not known."""
        changes, sources, chances, free = [], [], [], []
        for first in range(0, len(weights), _PART):
            part = states[:, first : first + _PART]
            if (jumps := engine.branch(part)) is None:
                return None
            terms = csr_array((score.terms(jumps.states) - score.terms(part)[:, jumps.sources]).T)
            changes.append(terms @ csr_array(features.T))
            sources.append(first + jumps.sources)
            chances.append(jumps.chances)
            free.append(~jumps.totals[goals].any(0))
        shares = weights * np.concatenate(free) / weights.sum()
        return cls(
            vstack(changes).tocsr(), np.hstack(sources), np.hstack(chances), shares, np.ones(len(shares))
        )

    def in_units_of(self, point: Floats, groups: Ints) -> Imbalance:
        """With the mean variance under `point` in each of the `groups` `[state]` that has any."""
        rises = self._rises(point)
        own = np.bincount(self.sources, self.chances * np.expm1(rises) * rises, len(groups))
        sums, masses = np.bincount(groups, self.weights * own), np.bincount(groups, self.weights)
        units = (sums / np.maximum(masses, 1e-300))[groups]
        return replace(self, weights=self.weights * (units > 1e-12), units=np.maximum(units, 1e-12))

    def loss(self, point: Floats) -> float:
        """Cauchy's, since no smooth score can be right at a boundary."""
        return float(self.weights @ np.log1p(self._residuals(point)[0] ** 2)) / 2

    def slopes(self, point: Floats) -> tuple[Floats, Floats]:
        """The gradient of the loss, and its Hessian by Gauss-Newton."""
        residuals, tilted = self._residuals(point)
        places, shape = (self.sources, np.arange(len(tilted))), (len(residuals), len(tilted))
        jacobian = (csr_array((tilted / self.units[self.sources], places), shape) @ self.changes).toarray()
        weights = self.weights / (1 + residuals**2)
        return weights * residuals @ jacobian, jacobian.T * weights @ jacobian

    def _rises(self, point: Floats) -> Floats:
        return np.clip(self.changes @ point, -_STEEPEST, _STEEPEST)

    def _residuals(self, point: Floats) -> tuple[Floats, Floats]:
        """Those of the states, and each jump's share of what lies ahead of its state."""
        ahead = self.chances * np.exp(self._rises(point))
        means = np.maximum(np.bincount(self.sources, ahead, len(self.weights)), 1e-300)
        return np.log(means) / self.units, ahead / means[self.sources]
