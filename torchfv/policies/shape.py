"""What a system asks of its policy. Nothing here imports torch, so bad settings are refused quickly."""

from collections.abc import Iterable
from typing import Any

from torchfv.envs.table import EventTable
from torchfv.errors import InputError, check_number

MAX_THETA = 1e9


def table_of(system: Any) -> EventTable | None:
    """The event table of a network; None for a black box."""
    table = getattr(system, "table", None)
    return table if isinstance(table, EventTable) else None


def num_inputs(system: Any) -> int:
    """The number of counters, or of a black box's coordinates."""
    table = table_of(system)
    return len(table.counters) if table else len(system.initial_state())


def num_outputs(system: Any) -> int:
    """The number of controlled events, or of a black box's actions."""
    table = table_of(system)
    return int(table.controlled.sum()) if table else system.num_actions


def check_theta(system: Any, theta: Any) -> list[float]:
    """Return one non-negative theta for each controlled event; a single number serves them all."""
    if table_of(system) is None:
        raise InputError("policy: a threshold needs a network; use policy=linear or mlp for a simulator")
    count = num_outputs(system)
    if not count:
        raise InputError("policy: a threshold needs an event with controlled: true, and there is none")
    if hasattr(theta, "tolist"):
        theta = theta.tolist()
    listed = isinstance(theta, Iterable) and not isinstance(theta, str)
    values = [check_number("policy.theta", value, 0, MAX_THETA) for value in (theta if listed else [theta])]
    if listed and len(values) != count:
        raise InputError(f"policy.theta: needs one value per controlled event ({count}), got {len(values)}")
    return values if listed else values * count
