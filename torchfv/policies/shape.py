"""What a system asks of its policy. Nothing here imports torch, so bad settings are refused quickly."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any

from torchfv.errors import InputError, check_number
from torchfv.model.gymnasium_task import as_system
from torchfv.model.network import Network
from torchfv.model.simulator import (
    action_bounds,
    action_count,
    initial_states,
    is_masked,
    is_simulator,
    observe,
)

MAX_THETA = 1e9
"""Up to here a float still holds the fraction of theta, which is a probability, to seven digits."""


@dataclass(frozen=True)
class Shape:
    """All that a policy keeps of its system. It stands in for the system when a policy is loaded."""

    inputs: int
    outputs: int
    reads: list[int] | None
    """The counter that each controlled event raises; None for a black box."""
    options: list[int] = field(default_factory=list)
    """How many options each of a network's decisions has."""
    bounds: list[list[float]] | None = None
    """The least and the greatest action, if the outputs are continuous actions."""
    masked: bool = False
    """Whether some states may rule out some of a simulator's actions."""

    @classmethod
    def of(cls, system: Any) -> "Shape":
        if isinstance(system, Shape):
            return system
        if isinstance(system := as_system(system), Network):
            choices = system.model.choices
            options = [columns.stop - columns.start for columns in choices.decisions.values()]
            return cls(len(system.model.counters), len(choices), choices.own_counters.tolist(), options)
        if not is_simulator(system):
            raise InputError(f"system: a policy needs a Network or a Simulator, got {type(system).__name__}")
        inputs = observe(system, initial_states(system, 1)).shape[1]
        bounds = None if (ends := action_bounds(system)) is None else ends.tolist()
        return cls(inputs, action_count(system), None, bounds=bounds, masked=is_masked(system))

    @property
    def exclusive(self) -> bool:
        """Whether the outputs are actions, of which one is taken, rather than separate events."""
        return self.reads is None

    @property
    def controlled(self) -> int:
        """How many of the columns, the first ones, accept or reject an event."""
        return len(self.reads or ())

    @property
    def groups(self) -> list[slice]:
        """The columns among which one is chosen: a simulator's actions, or each decision's options."""
        ends = list(accumulate([self.outputs] if self.exclusive else self.options, initial=self.controlled))
        return [slice(start, stop) for start, stop in pairwise(ends)]

    def with_choice(self) -> "Shape":
        """Return this shape, unless it leaves nothing to decide."""
        if self.bounds and not all(math.isfinite(end) for ends in self.bounds for end in ends):
            raise InputError("action_bounds: must be finite for a policy to be built or learned")
        if self.exclusive and self.outputs < 2 and not self.bounds:
            raise InputError("policy: has nothing to decide, since the simulator has only one action")
        if not self.outputs:
            raise InputError(
                "policy: has nothing to decide, without decisions or an event with controlled: true"
            )
        return self


def check_theta(system: Any, theta: Any) -> list[float]:
    """Return one non-negative theta for each controlled event; a single number serves them all."""
    if not isinstance(system, Network | Shape) or Shape.of(system).exclusive:
        raise InputError("policy: a threshold needs a network; use policy=linear or mlp for a simulator")
    if Shape.of(system).options:
        raise InputError("policy: a threshold cannot choose among options; use policy=linear or mlp")
    count = Shape.of(system).with_choice().outputs
    if hasattr(theta, "tolist"):
        theta = theta.tolist()
    listed = isinstance(theta, Iterable) and not isinstance(theta, str)
    values = [check_number("policy.theta", value, 0, MAX_THETA) for value in (theta if listed else [theta])]
    if listed and len(values) != count:
        raise InputError(f"policy.theta: needs one value per controlled event ({count}), got {len(values)}")
    return values if listed else values * count
