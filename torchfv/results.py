"""What an estimate returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import torch

    from torchfv.arrays import Floats
    from torchfv.particles.buffer import ParticleBuffer


@dataclass(frozen=True)
class Interval:
    """A value with its 95% interval. What is unknown is NaN: a run that saw no event has no estimate."""

    value: float = math.nan
    low: float = math.nan
    high: float = math.nan

    def __neg__(self) -> Interval:
        return Interval(-self.value, -self.high, -self.low)

    @property
    def rel_error(self) -> float:
        """The half-width over the value; infinite without an estimate."""
        half = (self.high - self.low) / 2
        if half == 0 or self.low == self.high:
            return 0.0
        return half / abs(self.value) if self.value and math.isfinite(half) else math.inf


@dataclass(frozen=True)
class Constraint:
    """How a learned policy stands to one bound.

    Attributes:
        bound: the most that the figure may be.
        interval: the figure on fresh samples; without ends if its estimate did not converge.
        price: what the policy was charged for a unit of the figure.
        met: whether the top of the interval is within the bound.
    """

    bound: float
    interval: Interval
    price: float
    met: bool


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The stationary figures of a system under one policy.

    Attributes:
        cost_rate: the cost per unit time.
        cost_per_arrival: the cost per offer of the events that count as arrivals.
        blocking: event -> the share of its offers that are blocked.
        targets: target -> the share of time spent in it.
        means: counter -> its average over time.
        flows: event -> its firings per unit time.
        measures: measure -> its value.
        sensitivities: figure -> parameter -> the derivative of the one in the other, for the parameters that
            are differentiated. A figure is named as `cost_rate` or `targets.NAME`.
        terms: `cost` or a target -> its largest terms, largest first -> the share of it that each makes up.
        converged: whether the run reached the precision that was asked for, and passed its own checks.
        warnings: why not, and what to do about it.
        buffer: weighted states that stand for the stationary distribution.
        events: how many were simulated.
        seconds: how long that took, less start-up and compiling.
    """

    cost_rate: Interval
    cost_per_arrival: Interval
    blocking: dict[str, Interval]
    targets: dict[str, Interval]
    means: dict[str, Interval] = field(default_factory=dict)
    flows: dict[str, Interval] = field(default_factory=dict)
    measures: dict[str, Interval] = field(default_factory=dict)
    sensitivities: dict[str, dict[str, Interval]] = field(default_factory=dict)
    terms: dict[str, dict[str, float]] = field(default_factory=dict)
    converged: bool
    warnings: list[str]
    buffer: ParticleBuffer = field(repr=False)
    drivers: list[str] = field(default_factory=list)
    """The counters that stray furthest on the way to the cost, most first; empty if that is unknown."""
    events: int = 0
    seconds: float = 0.0
    cost: torch.Tensor = field(default=None, repr=False)  # type: ignore[assignment]
    """`cost_rate.value` as a tensor, differentiable in the policy's parameters and in a network's tensors."""

    def backward(self) -> None:
        """Fill the gradients of the cost rate; short for `cost.backward()`."""
        self.cost.backward()


@dataclass(frozen=True)
class Trajectories:
    """Some ways from the start to a target. Each ends with its hit, and is then filled up with NaN.

    Attributes:
        times: `[path, point]`.
        states: `[path, point, observation]`, as the policy sees them.
        weights: `[path]`, the share of all hits that each stands for.
    """

    times: torch.Tensor
    states: torch.Tensor
    weights: torch.Tensor


@dataclass(frozen=True, kw_only=True)
class Reach:
    """How likely each target is to be met by a horizon, or how long that takes, from the initial state.

    Attributes:
        horizon: the time by which the targets are to be met, or None if the mean times were asked for.
        reached: target -> the probability of meeting it by the horizon. Empty without a horizon.
        time_to: target -> the mean time until it is first met; infinite if it may never be. Empty with one.
        curves: target -> `[4, point]`: times up to the horizon, and the probability by each with its bounds.
        terms: target -> its largest terms, largest first -> the share of its first hits that each makes up.
        paths: target -> some trajectories that meet it by the horizon.
        converged: whether the run reached the precision that was asked for, and passed its own checks.
        warnings: why not, and what to do about it.
        events: how many were simulated.
        seconds: how long that took, less start-up and compiling.
    """

    horizon: float | None
    reached: dict[str, Interval]
    time_to: dict[str, Interval]
    curves: dict[str, Floats] = field(repr=False)
    paths: dict[str, Trajectories] = field(default_factory=dict, repr=False)
    terms: dict[str, dict[str, float]] = field(default_factory=dict)
    converged: bool
    warnings: list[str]
    events: int = 0
    seconds: float = 0.0
