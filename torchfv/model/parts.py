"""The parts of which a `Model` is made. Counters, events and policy columns are named by their index."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from torchfv.arrays import Floats
from torchfv.model.expressions.expression import ONE, TRUE, ZERO, Expression, all_of, compare

MAX_COUNT = 1e12
"""Bounds initial values and changes, so that counters stay exact as floats."""
MAX_AMOUNT = 1e100
"""Bounds rates, fixed costs and usages, so that sums of their products stay finite."""


@dataclass(frozen=True)
class Counter:
    """A whole number that is part of the state. A move out of its range, `low` to `high`, is an error."""

    name: str
    initial: float = 0.0
    low: float = 0.0
    high: float = math.inf


@dataclass(frozen=True)
class Event:
    """What a user knows by one name, and what a flow is reported for. It may have many transitions.

    Attributes:
        offered: the rate at which it is offered, if a limit or the policy can block it. None if not.
            The flows of its transitions add up to this.
        controlled: whether the policy has a column for the probability of accepting it.
        arrival: whether its offers count in the cost per arrival.
    """

    name: str
    offered: Expression | None = None
    controlled: bool = False
    arrival: bool = False


@dataclass(frozen=True, kw_only=True)
class Transition:
    """Where `guard` holds, it happens at `rate` times `share`, makes its `change` and is charged `cost`.

    Attributes:
        event: the event that it belongs to.
        change: counter -> what is added to it, computed in the state before. Without any it is a self-loop,
            which is never simulated: its cost and its flow accrue at its rate.
        share: how the policy enables it, as an expression of `output` nodes. For an option, that node is its
            probability once the closed options are left out.
        blocked: whether it is a block of its event, and not a firing.
        place: what an error message calls it, such as `events.arrive` or `line 12`.
    """

    event: int
    rate: Expression
    guard: Expression = TRUE
    change: Mapping[int, Expression] = field(default_factory=dict)
    cost: Expression = ZERO
    share: Expression = ONE
    blocked: bool = False
    place: str = ""

    @property
    def enabled(self) -> Expression:
        """Whether it can happen, if the policy lets it."""
        return all_of([self.guard, compare(">", self.rate, 0)])


@dataclass(frozen=True)
class Decision:
    """A choice that the policy makes in every state. `options` maps each name to the events it enables."""

    name: str
    options: Mapping[str, tuple[int, ...]]


@dataclass(frozen=True)
class Load:
    """A weighted sum of the counters, `weights @ x`, that matters as it rises to `bound`."""

    name: str
    weights: Floats
    bound: float


@dataclass(frozen=True)
class Target:
    """The states where `condition` holds, and the cost per unit time in them."""

    name: str
    condition: Expression
    cost: Expression = ZERO


@dataclass(frozen=True)
class Measure:
    """A `formula` of long-run averages, in which `term(k)` is the average of `terms[k]` over time.

    An entry of `terms` is an expression of the counters, or the index of an event, which stands for its flow.
    """

    name: str
    formula: Expression
    terms: tuple[Expression | int, ...]


@dataclass(frozen=True, kw_only=True)
class Check:
    """Wherever `given` holds, `value` must lie from `low` to `high`, and be a whole number if `whole`.

    Attributes:
        subject: how the error message starts, such as `events.arrive: its rate`.
    """

    subject: str
    value: Expression
    given: Expression = TRUE
    low: float = -MAX_AMOUNT
    high: float = MAX_AMOUNT
    whole: bool = False
