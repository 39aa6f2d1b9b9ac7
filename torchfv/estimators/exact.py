"""The estimator that simulates nothing: it solves a small network, or a single shared link of any size."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.columns import COST, Columns
from torchfv.errors import InputError
from torchfv.estimators.report import no_estimate
from torchfv.exact import TooLarge
from torchfv.exact.budget import timed_by
from torchfv.exact.network import Solution, solve
from torchfv.exact.passage import POINTS
from torchfv.exact.product_form import SharedLink
from torchfv.exact.reach import chances_by, mean_time
from torchfv.model.network import Network
from torchfv.particles.buffer import ParticleBuffer, levels_of
from torchfv.particles.sample import Sample
from torchfv.policies.accept_all import AcceptAll
from torchfv.resampling import systematic, thin
from torchfv.results import Estimate, Interval, Reach
from torchfv.runtime import BudgetSpent, Runtime

if TYPE_CHECKING:
    from torch import nn

    from torchfv.engine.interface import Engine
    from torchfv.runtime import State

BUFFER_ROWS = 20_000
"""Beyond this many states, the buffer is a sample of them."""

_SMALLEST = 1e-300
"""Below this, floats lose their digits."""
_MAX_DRAWN_CALLS = 1e8
"""A link's states are drawn call by call, so this bounds the time that its buffer takes to a few seconds."""
_CHEAP_SECONDS = 5
"""Only a safeguard: the limits on the size of a cheap solution keep it to a fraction of a second."""
_CHEAP_REACH_SECONDS = 2
"""Here size is no guide, since there may be many targets and the number of steps is not known beforehand."""
_OUT_OF_TIME = "The exact solver ran out of time; raise max_seconds, or use estimator=ladder."


@dataclass(frozen=True)
class Exact:
    """Ground truth, with intervals of no width."""

    def estimate(self, engine: Engine, runtime: Runtime, rel_error: float) -> Estimate:
        network = _network(engine)
        try:
            with _solving(runtime):
                estimate = _estimate(network, engine.policy, runtime.rng, cheap=False)
        except BudgetSpent:
            estimate = no_estimate(engine, _OUT_OF_TIME)
        return dataclasses.replace(estimate, events=runtime.events, seconds=runtime.seconds)

    def sample(self, engine: Engine, runtime: Runtime, memory: State) -> Estimate:
        return self.estimate(engine, runtime, 0.0)

    def reach(self, engine: Engine, runtime: Runtime, rel_error: float, horizon: float | None) -> Reach:
        """The probability of meeting each target by `horizon`, or without one the mean time to it."""
        with _solving(runtime):
            found = _reach(_network(engine), engine.policy, horizon, cheap=False)
        return dataclasses.replace(found, events=runtime.events, seconds=runtime.seconds)


def _network(engine: Engine) -> Network:
    if not isinstance(engine.system, Network):
        raise InputError("estimator: exact needs a network's rates; use ladder or mc for a simulator")
    return engine.system


@contextmanager
def _solving(runtime: Runtime) -> Iterator[None]:
    """Keep to the runtime's clock, and name the key if the system is too large."""
    try:
        with timed_by(runtime):
            yield
    except TooLarge as error:
        raise TooLarge(f"estimator: {error}") from None


def cheap_reach(system: object, policy: nn.Module | None, horizon: float | None) -> Reach | None:
    """The exact answer to a question of reach if it takes about a second or less, and None otherwise."""
    if not isinstance(system, Network):
        return None
    try:
        with timed_by(Runtime(max_seconds=_CHEAP_REACH_SECONDS)):
            found = _reach(system, policy, horizon, cheap=True)
    except TooLarge:
        return None
    return found if found.converged else None


def _reach(network: Network, policy: nn.Module | None, horizon: float | None, cheap: bool) -> Reach:
    """The targets for which the time runs out have no estimate."""
    names = [target.name for target in network.model.targets]
    figures, curves, warnings, converged = dict.fromkeys(names, Interval()), {}, [], True
    try:
        for number, name in enumerate(names):
            if horizon is None:
                value = mean_time(network, number, policy, cheap=cheap)
            else:
                chances = chances_by(network, number, horizon, policy, cheap=cheap)
                times = horizon * np.arange(1, POINTS + 1) / POINTS
                value, curves[name] = float(chances[-1]), np.array([times, chances, chances, chances])
            figures[name] = Interval(value, value, value)
            if value == np.inf:
                warnings.append(f"Target {name!r} may never be met, so it has no mean time; give a horizon.")
    except BudgetSpent:
        warnings, converged = [*warnings, _OUT_OF_TIME], False
    reached, time_to = ({}, figures) if horizon is None else (figures, {})
    return Reach(
        horizon=horizon,
        reached=reached,
        time_to=time_to,
        curves=curves,
        converged=converged,
        warnings=warnings,
    )


def cheap_estimate(system: object, policy: nn.Module | None = None) -> Estimate | None:
    """The exact answer if it takes a fraction of a second, and None otherwise."""
    if not isinstance(system, Network):
        return None
    try:
        with timed_by(Runtime(max_seconds=_CHEAP_SECONDS)):
            return _estimate(system, policy, np.random.default_rng(0), cheap=True)
    except (TooLarge, BudgetSpent):
        return None


def _estimate(network: Network, policy: nn.Module | None, rng: np.random.Generator, cheap: bool) -> Estimate:
    model = network.model
    link = SharedLink.recognise(model) if policy is None or isinstance(policy, AcceptAll) else None
    try:
        solution = solve(network, policy, cheap=cheap or link is not None)
    except TooLarge:
        if link is None:
            raise
        rows = int(min(BUFFER_ROWS, _MAX_DRAWN_CALLS / link.capacity) / (10 if cheap else 1))
        return _report(link, _link_buffer(link, max(rows, 100), rng))
    return _report(solution, _solution_buffer(solution, rng))


def _report(solved: Solution | SharedLink, buffer: ParticleBuffer) -> Estimate:
    columns, totals, parameters = Columns.of(solved.model), solved.totals, solved.model.parameters
    underflow = totals[COST] < _SMALLEST and float(buffer.weights.min()) < 1e20 * _SMALLEST
    sensitivities, warnings = {}, []
    if underflow and not solved.model.is_free():
        warnings.append(f"The cost is below {_SMALLEST:g}, where floats cannot tell it from zero.")
    if parameters:
        warnings += [
            f"{name} makes a rate zero at its present value, so it has no derivative; "
            "use a small positive value."
            for name, row in zip(parameters, solved.slopes, strict=True)
            if np.isnan(row).all()
        ]
        slopes = columns.figure_slopes(totals, solved.slopes)
        for key, figure in columns.sensitive_figures.items():
            sensitivities[key] = dict(zip(parameters, _points(slopes[:, figure]), strict=True))
    return Estimate(
        **columns.named(_points(columns.figures(totals)[0])),
        sensitivities=sensitivities,
        converged=True,
        warnings=warnings,
        buffer=buffer,
    )


def _points(values: Floats) -> list[Interval]:
    return [Interval() if np.isnan(value) else Interval(value, value, value) for value in values.tolist()]


def _solution_buffer(solution: Solution, rng: np.random.Generator) -> ParticleBuffer:
    model, kept = solution.model, np.flatnonzero(solution.probabilities > _SMALLEST)
    weights = solution.probabilities[kept]
    if len(kept) > BUFFER_ROWS:
        costs = model.costs(solution.states[:, kept], solution.outputs[:, kept])
        hits = weights * model.in_targets(solution.states[:, kept])
        targets = (hits / np.maximum(hits.sum(1, keepdims=True), _SMALLEST)).sum(0)
        drawn, chances = thin(_priorities(weights, weights * costs, targets), BUFFER_ROWS, rng)
        kept, weights = kept[drawn], weights[drawn] / chances
    states = solution.states[:, kept]
    rates = model.rates(states, solution.outputs[:, kept]).sum(0)
    return _buffer(states, weights, rates)


def _link_buffer(link: SharedLink, rows: int, rng: np.random.Generator) -> ParticleBuffer:
    """Draw states load by load."""
    loads = np.flatnonzero(link.log_occupancy > np.log(_SMALLEST))
    masses = np.exp(link.log_occupancy[loads])
    expected = rows * _priorities(masses, masses * link.costs[loads])
    counts = systematic(expected, rng)
    picks = np.repeat(np.arange(len(loads)), counts)
    shares = masses[picks] / np.where(expected >= 1, counts, expected)[picks]
    states, row = np.unique(link.draw(loads[picks], rng), axis=1, return_inverse=True)
    weights, rates = np.bincount(row.ravel(), shares).astype(float), link.model.rates(states).sum(0)
    return _buffer(states, weights, rates)


def _priorities(weights: Floats, *figures: Floats) -> Floats:
    """Shares of a sample, in equal parts: by weight, evenly over the levels, and by each of the `figures`."""
    levels = levels_of(weights)
    within = weights / np.bincount(levels, weights)[levels]
    parts = [part / part.sum() for part in (weights, within, *figures) if part.any()]
    return np.mean(parts, axis=0)


def _buffer(states: Floats, weights: Floats, rates: Floats) -> ParticleBuffer:
    return Sample.of(weights, weights * rates, states).buffer(len(states))
