"""The methods of `evaluate`, which find the values of a chain or a simulator, and what they return."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from torchfv.results import Interval

if TYPE_CHECKING:
    from torchfv.arrays import Floats
    from torchfv.runtime import Runtime

VALUE_CRITICS = {
    "control_variates": "torchfv.values.control_variates.chain:ControlVariates",
    "monte_carlo": "torchfv.values.control_variates.chain:MeanReturns",
    "td": "torchfv.values.td:TD",
    "asa": "torchfv.values.td:ASA",
    "reasa": "torchfv.values.td:REASA",
    "exact": "torchfv.values.exact:ExactValues",
}

Gradient = list[float] | list[list[float]]
"""For each state a number, or a list of numbers if the system has several parameters."""


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """Values and their gradient, as lists parallel to `states`. `low` and `high` bound 95% intervals.

    What is unknown is NaN, and what does not apply is None.
    """

    states: list[int] | list[list[float]]
    """The numbers of a chain's states, or the coordinates of a simulator's."""
    values: list[float]
    low: list[float]
    high: list[float]
    gradient: Gradient | None = None
    gradient_low: Gradient | None = None
    gradient_high: Gradient | None = None
    average_reward: Interval | None = None
    average_reward_gradient: list[Interval] | None = None
    """One interval a parameter."""
    sampling_probabilities: list[float] | None = None
    """The probabilities with which importance sampling has learned to draw the rare event."""
    converged: bool
    warnings: list[str]
    events: int = 0
    seconds: float = 0.0
    history: list[dict[str, float]] = field(default_factory=list, repr=False)
    """The figures of each round, as they were reported to the observer."""


class ValueCritic(Protocol):
    """Finds the values that `torchfv.evaluate` asks for."""

    def evaluate(self, system: Any, runtime: Runtime, rel_error: float) -> Evaluation:
        """Run until the values are known to `rel_error` or a budget is used up; refuse an unfit system.

        Args:
            system: a `MarkovChain` or a `RareEventSimulator`.
            runtime: the source of randomness, and the budgets.
            rel_error: the wanted half-width of each 95% interval, over the value.
        """


def tabulate(states: list[int], table: Floats, half_widths: Floats, average: bool = False) -> Evaluation:
    """Lay out `table` `[state, 1 + parameter]`, each row a value and its gradient, as a converged result.

    With `average`, one more row at the end holds the average reward.
    """
    layers = (table, table - half_widths, table + half_widths)
    values, low, high = (layer[: len(states), 0].tolist() for layer in layers)
    columns = 1 if table.shape[1] == 2 else slice(1, None)
    slopes = [layer[: len(states), columns].tolist() if table.shape[1] > 1 else None for layer in layers]
    gains = [Interval(*map(float, ends)) for ends in zip(*(layer[-1] for layer in layers), strict=True)]
    return Evaluation(
        states=states,
        values=values,
        low=low,
        high=high,
        gradient=slopes[0],
        gradient_low=slopes[1],
        gradient_high=slopes[2],
        average_reward=gains[0] if average else None,
        average_reward_gradient=gains[1:] if average and len(gains) > 1 else None,
        converged=True,
        warnings=[],
    )
