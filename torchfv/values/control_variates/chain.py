"""Sequential control variates and plain Monte Carlo for the values of a finite chain (Munos 2006)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from torchfv.arrays import Floats, Ints
from torchfv.errors import InputError, check_choice, check_integer, check_number
from torchfv.model.chain import MarkovChain, require_chain
from torchfv.runtime import Runtime
from torchfv.values import Evaluation, tabulate
from torchfv.values.control_variates.approximation import kernel_regression, nearest_neighbours, projection
from torchfv.values.control_variates.average import busy_state, cycle_length, relative_values
from torchfv.values.control_variates.driver import solve
from torchfv.values.control_variates.equation import Equation, cycle_reward, one_step, total_reward
from torchfv.values.control_variates.records import Scheme

if TYPE_CHECKING:
    from torchfv.features.factory import BasisSpec

_OPTIONS = {
    "smoothing": (),
    "projection": ("features", "gradient_features", "states", "weights"),
    "neighbours": ("neighbours", "states"),
    "kernel": ("bandwidth", "states", "weights"),
}
"""The options of each approximation."""


@dataclass(frozen=True)
class ControlVariates:
    """Each round estimates the error of the last approximation, from trajectories of its Bellman residual.

    Args:
        approximation: `smoothing`, `projection`, `neighbours` or `kernel`; `auto` is the first of these that
            takes all the options that are set.
        features: the basis to project on; cubic polynomials by default.
        gradient_features: the basis for the gradient; by default that of the value.
        states: the representative states, which are also those reported; by default all.
        weights: one for each of `states`, in the projection or the kernel.
        neighbours: how many to average; 2 by default.
        bandwidth: of the kernel, as a share of each coordinate's range.
        trajectories: from each state in the first round.
        rounds: run just so many, all of one size, as the paper does.
        gradient: `joint` (3.1), `alone` without a control variate for the value (3.4), or `none`.
    """

    approximation: str = "auto"
    features: BasisSpec | None = None
    gradient_features: BasisSpec | None = None
    states: Sequence[int] | None = None
    weights: Sequence[float] | None = None
    neighbours: int | None = None
    bandwidth: float | None = None
    trajectories: int | None = None
    rounds: int | None = None
    gradient: str = "joint"

    def __post_init__(self) -> None:
        check_choice("critic.approximation", self.approximation, ("auto", *_OPTIONS))
        check_choice("critic.gradient", self.gradient, ("joint", "alone", "none"))
        for key, least in (("neighbours", 1), ("trajectories", 2), ("rounds", 1)):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, check_integer(f"critic.{key}", getattr(self, key), least, 1e12))
        if self.bandwidth is not None:
            check_number("critic.bandwidth", self.bandwidth, 0, strict=True)
        object.__setattr__(self, "approximation", self._pick_approximation())

    def evaluate(self, system: Any, runtime: Runtime, rel_error: float) -> Evaluation:
        chain = require_chain(system, "control_variates")
        if self.gradient == "alone" and not chain.derivatives:
            raise InputError("critic.gradient: alone needs a chain with parameters")
        states = chosen_states(self.states, chain)
        weights = self._weights(chain, states)

        def plan(equation: Equation, starts: Ints) -> Scheme:
            with runtime.off_the_clock():
                return self.plan(chain, equation, starts, weights[starts % chain.size])

        return _evaluate(chain, states, self.gradient != "none", plan, runtime, rel_error)

    def plan(self, chain: MarkovChain, equation: Equation, starts: Ints, weights: Floats) -> Scheme:
        """Build the operators on the representative states `starts` of `equation`."""
        points = equation.coordinates
        if self.approximation == "smoothing":
            return Scheme(np.arange(len(points)), self.trajectories or 8, self.rounds, smoothing=True)
        if self.approximation == "projection":
            features = "polynomial" if self.features is None else self.features
            slopes = features if self.gradient_features is None else self.gradient_features
            value = projection(points, starts, _completed(features, chain, degree=0), weights)
            gradient = projection(points, starts, _completed(slopes, chain, degree=1), weights)
        elif self.approximation == "neighbours":
            value = gradient = nearest_neighbours(points, starts, self.neighbours or 2)
        else:
            value = gradient = kernel_regression(points, starts, self.bandwidth, weights)
        alone = self.gradient == "alone"
        return Scheme(
            starts, self.trajectories or 100, self.rounds, value=None if alone else value, gradient=gradient
        )

    def _pick_approximation(self) -> str:
        given = {key for keys in _OPTIONS.values() for key in keys if getattr(self, key) is not None}
        names = list(_OPTIONS) if self.approximation == "auto" else [self.approximation]
        for name in names:
            if given <= set(_OPTIONS[name]) and (name, self.gradient) != ("smoothing", "alone"):
                return name
        wanted = ", ".join(sorted(given)) or "gradient=alone"
        raise InputError(
            f"critic.approximation: {self.approximation} does not go with these together: {wanted}"
        )

    def _weights(self, chain: MarkovChain, states: list[int]) -> Floats:
        if self.weights is None:
            return np.ones(chain.size)
        given = [
            check_number("critic.weights", weight, 0, strict=True)
            for weight in _items("weights", self.weights)
        ]
        if len(given) != len(states):
            raise InputError(f"critic.weights: needs one for each of {len(states)} states, got {len(given)}")
        weights = np.full(chain.size, np.mean(given))
        weights[states] = given
        return weights


@dataclass(frozen=True)
class MeanReturns:
    """The mean of the returns, and the likelihood-ratio gradient (equation 5).

    Args:
        states: those to evaluate; by default all.
        trajectories: from each state; by default as many as `rel_error` takes.
    """

    states: Sequence[int] | None = None
    trajectories: int | None = None

    def evaluate(self, system: Any, runtime: Runtime, rel_error: float) -> Evaluation:
        chain = require_chain(system, "monte_carlo")
        fixed = (
            None
            if self.trajectories is None
            else check_integer("critic.trajectories", self.trajectories, 2, 1e12)
        )

        def plan(_: Equation, starts: Ints) -> Scheme:
            starts = starts[starts < chain.size]
            return Scheme(starts, fixed, rounds=1) if fixed else Scheme(starts, 128)

        return _evaluate(chain, chosen_states(self.states, chain), True, plan, runtime, rel_error)


def _evaluate(
    chain: MarkovChain,
    states: list[int],
    gradient: bool,
    planner: Callable[[Equation, Ints], Scheme],
    runtime: Runtime,
    rel_error: float,
) -> Evaluation:
    if chain.average:
        anchor = busy_state(chain)
        equation = cycle_reward(one_step(chain, gradient), anchor)
        plan = planner(equation, np.union1d(states, [0, anchor]))
        # The average is a ratio of two totals, so each gets under half of the error that is allowed.
        reward, length = solve([equation, cycle_length(equation)], plan, runtime, rel_error / 2.5)
        solution = relative_values(reward, length, int(np.searchsorted(plan.starts, anchor)))
        rows = np.append(np.searchsorted(plan.starts, states), -1)
    else:
        equation = total_reward(chain, gradient)
        times = np.arange(0, len(equation.leak), chain.size)
        plan = planner(equation, np.sort(np.add.outer(times, states), axis=None))
        (solution,) = solve([equation], plan, runtime, rel_error)
        rows = np.searchsorted(plan.starts, states)
    evaluation = tabulate(states, solution.estimates[rows], solution.half_widths[rows], chain.average)
    return dataclasses.replace(
        evaluation, converged=not solution.warnings, warnings=solution.warnings, history=solution.history
    )


def _items(key: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"critic.{key}: must be a list, got {values!r:.60}")
    return list(values)


def chosen_states(chosen: Sequence[int] | None, chain: MarkovChain) -> list[int]:
    """Check the option `states`, of which None stands for all."""
    if chosen is None:
        return list(range(chain.size))
    states = [check_integer("critic.states", state, 0, chain.size - 1) for state in _items("states", chosen)]
    if not states or len(set(states)) < len(states):
        raise InputError("critic.states: must list at least one state, and none twice")
    return states


def _completed(features: BasisSpec, chain: MarkovChain, degree: int) -> BasisSpec:
    """Give the exponential basis the paper's defaults; its ratio is that of steps down to steps up."""
    options = features if isinstance(features, Mapping) else {"name": features}
    if options.get("name") != "exponential":
        return features
    down, up = np.tril(chain.transitions, -1).sum(), np.triu(chain.transitions, 1).sum()
    return {"ratio": float(down / up) if up else None, "degree": degree, **options}
