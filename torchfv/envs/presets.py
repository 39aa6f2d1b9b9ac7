"""The built-in queues. The policy may reject any arrival, and rates may be tensors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from torchfv.errors import InputError, check_integer, check_number
from torchfv.model.network import Network
from torchfv.model.parts import MAX_AMOUNT, MAX_COUNT
from torchfv.model.readers.description import MAX_ENTRIES
from torchfv.model.readers.parameters import as_number

if TYPE_CHECKING:
    import torch

Rate: TypeAlias = "float | torch.Tensor"


def mm1k(arrival_rate: Rate = 0.7, service_rate: Rate = 1.0, capacity: int = 40) -> Network:
    """A queue with one server and room for `capacity` jobs. A lost job costs 1.

    Args:
        arrival_rate: jobs offered per unit time.
        service_rate: jobs finished per unit time while the server is busy.
        capacity: the most jobs present, the one in service included.
    """
    limit = {"usage": {"jobs": 1}, "capacity": check_integer("capacity", capacity, 1, MAX_COUNT)}
    return Network({"jobs": 0}, _queue_events(arrival_rate, service_rate, 1.0), {"buffer": limit})


def mm1k_control(arrival_rate: Rate = 0.7, service_rate: Rate = 1.0, x_ref: float = 18) -> Network:
    """A queue with one server and no limit. A rejection with x jobs present costs 5 (1 + 3^(x - x_ref)).

    It is the control problem of Mastropietro, Majewski, Ayesta and Jonckheere (2022).

    Args:
        arrival_rate: jobs offered per unit time.
        service_rate: jobs finished per unit time while the server is busy.
        x_ref: the queue length past which a rejection grows costly.
    """
    # The cost levels off at exp(600), so that sums of it stay finite.
    cost = f"5 * (1 + exp(min((jobs - {check_number('x_ref', x_ref, 0)!r}) * log(3), 600)))"
    return Network({"jobs": 0}, _queue_events(arrival_rate, service_rate, cost))


def loss_network(
    servers: int,
    arrival_rates: Sequence[Rate] | torch.Tensor,
    service_rates: Sequence[Rate] | torch.Tensor,
    costs: Sequence[float],
) -> Network:
    """Classes of jobs that share `servers` servers and cannot wait. A lost job costs its class's cost.

    Args:
        servers: how many jobs can be present at once.
        arrival_rates: for each class, the jobs offered per unit time.
        service_rates: for each class, the rate at which each of its jobs ends.
        costs: for each class, the charge for a lost job.
    """
    capacity = check_integer("servers", servers, 1, MAX_COUNT)
    classes = _length("arrival_rates", arrival_rates)
    for key, values in (("service_rates", service_rates), ("costs", costs)):
        if _length(key, values) != classes:
            raise InputError(f"{key}: has length {len(values)}, but arrival_rates has length {classes}")
    if not sum(_check_rate(f"arrival_rates[{k}]", arrival_rates[k]) for k in range(classes)):
        raise InputError("arrival_rates: must have an entry above 0")
    counters = [f"class_{k + 1}" for k in range(classes)]
    arrivals, departures = {}, {}
    for k, counter in enumerate(counters):
        _check_rate(f"service_rates[{k}]", service_rates[k], positive=True)
        cost: Any = costs[k]
        cost = check_number(f"costs[{k}]", cost.item() if hasattr(cost, "item") else cost, 0, MAX_AMOUNT)
        arrivals[f"arrival_{k + 1}"] = _arrival(counter, arrival_rates[k], cost)
        departures[f"departure_{k + 1}"] = {"rate": service_rates[k], "per": counter, "change": {counter: -1}}
    limit = {"usage": dict.fromkeys(counters, 1), "capacity": capacity}
    return Network(dict.fromkeys(counters, 0), arrivals | departures, {"servers": limit})


def _check_rate(key: str, value: Rate, *, positive: bool = False) -> float:
    return as_number(key, value, 0, MAX_AMOUNT, strict=positive)


def _queue_events(arrival_rate: Rate, service_rate: Rate, cost: float | str) -> dict[str, dict[str, Any]]:
    _check_rate("arrival_rate", arrival_rate, positive=True)
    _check_rate("service_rate", service_rate, positive=True)
    return {
        "arrival": _arrival("jobs", arrival_rate, cost),
        "departure": {"rate": service_rate, "per": "jobs", "servers": 1, "change": {"jobs": -1}},
    }


def _arrival(counter: str, rate: Rate, cost: float | str) -> dict[str, Any]:
    return {"rate": rate, "change": {counter: 1}, "block_cost": cost, "controlled": True}


def _length(key: str, values: Any) -> int:
    is_list = hasattr(values, "__getitem__") and getattr(values, "ndim", 1) == 1
    if not is_list or isinstance(values, str | Mapping):
        raise InputError(f"{key}: must be a list with one number for each class")
    if not 1 <= len(values) <= MAX_ENTRIES["counters"]:
        raise InputError(f"{key}: must have 1 to {MAX_ENTRIES['counters']} entries, got {len(values)}")
    return len(values)
