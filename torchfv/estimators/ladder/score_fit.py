"""Fits a score to the genealogy of pilot climbs.

The ideal score is the log of the cost that descends from a state. Within a rung, it tells the starts that
turned out to be ancestors of cost from the rest; from rung to rung, it rises as the flow falls. Few
lineages survive, so where rates are known the fit is steadied by Bellman's equation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchfv.arrays import Floats, Ints
from torchfv.engine.interface import Engine
from torchfv.engine.score import Score
from torchfv.estimators.ladder.climb import Climb
from torchfv.estimators.ladder.imbalance import Imbalance
from torchfv.estimators.structure import influences
from torchfv.resampling import thin

_POINTS = 20_000
"""Hundreds for each coefficient, yet a Newton step takes milliseconds."""
_RISE_WEIGHT = 0.4
"""The rises between rungs set only the scale, so they count for less than the ranking within rungs."""
_LINEAR_RIDGE, _QUADRATIC_RIDGE = 0.005, 0.03
"""Squares extrapolate badly beyond the lineages seen, so they are held back more."""
MANY_COUNTERS, _TELLING = 24, 4.5
"""With more counters, terms for all would be mostly noise. So many medians are three deviations."""
_BALANCE, _BALANCED_POINTS = 3.0, 2000
"""At this weight the imbalance holds the slope about as firmly as the ancestors do. It has no noise, so a
tenth of the points will do."""
_NEWTON_STEPS = 30
"""The loss is smooth and nearly convex, and about ten suffice."""


@dataclass(frozen=True)
class _Lineages:
    """Starts of all rungs, in order. Weights and shares sum to one within each rung."""

    states: Floats
    weights: Floats
    shares: Floats
    firsts: Ints
    heights: Floats
    """`[rung]`: the log of the cost that descends from a unit of flow."""
    relevance: Floats
    """`[rung]`: the share of the cost that passes through."""

    @property
    def rungs(self) -> Ints:
        return np.repeat(np.arange(len(self.firsts)), np.diff(self.firsts, append=len(self.weights)))


def fit_score(
    engine: Engine,
    goals: list[int],
    score: Score,
    climbs: Sequence[Climb],
    values: Floats,
    quadratic: bool,
    rng: np.random.Generator,
) -> Score | None:
    """A better score than the one with which `climbs` reached `values`, or None if they say too little.

    Only counters that can affect the `goals` get terms of their own, and only with `quadratic` their squares.
    """
    data = _gather(climbs, values, rng)
    if data is None:
        return None
    basis, is_quadratic = _centred_basis(score, data.states)
    counters = influences(engine, goals)
    counters = _telling(data, counters) if len(counters) > MANY_COUNTERS else counters
    used = np.r_[True, True, np.tile(np.isin(np.arange(len(data.states)), counters), 3)]
    used &= quadratic | ~is_quadratic
    basis, is_quadratic = basis[used], is_quadratic[used]
    features = np.vstack([score(data.states), basis @ score.terms(data.states)])
    features -= features.mean(1, keepdims=True)
    means = np.add.reduceat(features * data.weights, data.firsts, axis=1)
    within = np.sqrt((features - means[:, data.rungs]) ** 2 @ data.weights / len(data.firsts))
    scale = np.maximum(within, 0.02 * features.std(1))
    varies = scale > 1e-9 * np.r_[np.abs(score.coefficients).max(), np.abs(basis).max(1)]
    if not varies[0]:
        return None
    ridge = np.r_[1e-9, np.where(is_quadratic, _QUADRATIC_RIDGE, _LINEAR_RIDGE)][varies]
    features = features[varies] / scale[varies, None]
    terms = np.vstack([score.coefficients, basis])[varies] / scale[varies, None]
    point = _minimise(features, data, ridge, np.zeros(len(features)))
    priorities = (data.weights + data.shares) * data.relevance[data.rungs]
    kept, chances = thin(priorities, _BALANCED_POINTS, rng)
    if imbalance := Imbalance.at(
        engine, goals, score, terms, data.states[:, kept], priorities[kept] / chances
    ):
        point = _minimise(features, data, ridge, point, imbalance.in_units_of(point, data.rungs[kept]))
    return replace(score, coefficients=point @ terms)


def _telling(data: _Lineages, counters: list[int]) -> list[int]:
    """The `counters` on which the ancestors stand out. Most say nothing, and show the noise."""
    states = data.states[counters]
    shifts = np.abs(states @ ((data.shares - data.weights) * data.relevance[data.rungs]))
    shifts /= np.maximum(states.std(1), 1e-300)
    return np.array(counters)[shifts > _TELLING * np.median(shifts)].tolist()


def _gather(climbs: Sequence[Climb], values: Floats, rng: np.random.Generator) -> _Lineages | None:
    # A poor score leaves nearly all the value with one lucky replica; the root lets the others have a say.
    says = np.sqrt(values / values.max()) if values.any() else np.ones(len(values))
    depth = max(len(climb.lineage) for climb in climbs)
    rungs = []
    for rung in range(depth):
        parts = [(c.lineage[rung], say) for c, say in zip(climbs, says, strict=True) if len(c.lineage) > rung]
        weights = np.concatenate([part.weights for part, _ in parts])
        shares = np.concatenate([part.shares * say for part, say in parts])
        flow, relevance = weights.sum(), shares.sum() / (says.sum() or 1.0)
        if relevance < 0.05:
            break
        weights, shares = weights / flow, shares / shares.sum()
        kept, chances = thin(weights + shares, max(_POINTS // depth, 200), rng)
        states = np.concatenate([part.states for part, _ in parts], axis=1)[:, kept]
        weights, shares = weights[kept] / chances, shares[kept] / chances
        rungs.append(
            (states, weights / weights.sum(), shares / shares.sum(), np.log(relevance / flow), relevance)
        )
    if len(rungs) < 2:
        return None
    states, weights, shares, heights, relevances = zip(*rungs, strict=True)
    firsts = np.cumsum([0, *map(len, weights[:-1])])
    return _Lineages(
        np.hstack(states),
        np.hstack(weights),
        np.hstack(shares),
        firsts,
        np.array(heights),
        np.array(relevances),
    )


def _centred_basis(score: Score, states: Floats) -> tuple[Floats, np.ndarray]:
    """Rows of coefficients that give the score's terms about their means, and which of them are quadratic."""
    counters = len(states)
    centre, load = states.mean(1), score.bases(states).mean()
    linear, square, cross = 2 + np.arange(3 * counters).reshape(3, -1)
    basis = np.eye(2 + 3 * counters, 3 + 3 * counters)
    basis[1, 0] = -2 * load
    basis[square, linear] = -2 * centre
    basis[cross, linear], basis[cross, 0] = -load, -centre
    return basis, np.isin(np.arange(len(basis)), [1, *square, *cross])


def _minimise(
    features: Floats, data: _Lineages, ridge: Floats, point: Floats, imbalance: Imbalance | None = None
) -> Floats:
    """Gauss-Newton on the ancestors' cross-entropy, the rises' squared error, a ridge and any `imbalance`."""
    rungs, log_weights = data.rungs, np.log(np.maximum(data.weights, 1e-300))
    within = data.relevance / data.relevance.sum()
    across = _RISE_WEIGHT * within[1:]
    ancestors = np.add.reduceat(features * data.shares, data.firsts, axis=1)

    def evaluate(point: Floats) -> tuple[float, Floats, Floats]:
        exponents = point @ features + log_weights
        peaks = np.maximum.reduceat(exponents, data.firsts)
        tilted = np.exp(exponents - peaks[rungs])
        sums = np.add.reduceat(tilted, data.firsts)
        levels = peaks + np.log(sums)
        misfit = np.diff(levels) - np.diff(data.heights)
        loss = within @ (levels - point @ ancestors) + across @ misfit**2 / 2 + ridge @ point**2 / 2
        loss += _BALANCE * imbalance.loss(point) if imbalance else 0.0
        return loss, tilted / sums[rungs], misfit

    loss, tilted, misfit = evaluate(point)
    for _ in range(_NEWTON_STEPS):
        means = np.add.reduceat(features * tilted, data.firsts, axis=1)
        rises, centred = np.diff(means), features - means[:, rungs]
        gradient = (means - ancestors) @ within + rises @ (across * misfit) + ridge * point
        hessian = (
            (centred * (tilted * within[rungs])) @ centred.T + (rises * across) @ rises.T + np.diag(ridge)
        )
        if imbalance:
            slope, bend = imbalance.slopes(point)
            gradient, hessian = gradient + _BALANCE * slope, hessian + _BALANCE * bend
        step = np.linalg.solve(hessian, gradient)
        while (trial := evaluate(point - step))[0] > loss and step @ gradient > 1e-9:
            step /= 2
        point, (loss, tilted, misfit) = point - step, trial
        if step @ gradient < 1e-5:
            break
    return point
