"""How a checkpoint of format 1 tells that its system is unchanged."""

import hashlib
import inspect
import math
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchfv.app.config.settings import Settings
from torchfv.app.running.inputs import plain_code
from torchfv.imports import locate
from torchfv.model.expressions.linear import LinearForm
from torchfv.model.network import Network

_GROWING_COST = "5 * (1 + exp(min((jobs - "
"""That of `mm1k_control`, of which the digest held only the 5."""


def system_digest(settings: Settings, system: Any) -> str:
    """The digest that format 1 holds: of the system, its keys, and the module of each `_target_`."""
    digest = hashlib.sha256()
    if isinstance(system, Network):
        digest.update(table_bytes(system) or b"")
    elif system is not None and os.path.isfile(file := str(settings.env.get("file"))):
        digest.update(Path(file).read_bytes())
    digest.update(repr(sorted((k, v) for k, v in settings.env.items() if k != "file")).encode())
    for key, target in settings.flat().items():
        if key.endswith("._target_") and not target.startswith(("torch.", "torchfv.")):
            with suppress(OSError, TypeError, KeyError, AttributeError):
                module = sys.modules[locate(key, target).__module__]
                digest.update(plain_code(inspect.getsource(module)).encode())
    return digest.hexdigest()


def table_bytes(network: Network) -> bytes | None:
    """The arrays that went into the digest, or None if the release that wrote format 1 lacked a key."""
    sections = network.sections
    if sections is None or any(sections.get(name) for name in ("parameters", "measures", "decisions")):
        return None
    events, targets = (
        [{key: value for key, value in row.items() if value is not None} for row in (rows or {}).values()]
        for rows in (sections["events"], sections.get("targets"))
    )
    if any(row.keys() & {"when", "arrival", "cost"} for row in events) or any(
        "when" in row for row in targets
    ):
        return None
    try:
        return b"".join(np.array(array, "<f8").tobytes() for array in _arrays(network, events, targets))
    except ValueError:  # A number is written as an expression.
        return None


def _arrays(network: Network, events: list[dict[str, Any]], targets: list[dict[str, Any]]) -> list[Any]:
    model, names = network.model, network.model.counter_names

    def vector(entries: Mapping[str, Any] | None) -> list[float]:
        return [float((entries or {}).get(name, 0)) for name in names]

    def at_least(target: Mapping[str, Any]) -> tuple[Any, float]:
        negated = LinearForm({index: -size for index, size in enumerate(vector(target["usage"])) if size})
        weights, bound = negated.at_most(-float(target["at_least"]), len(names))
        return 0.0 - weights, 0.0 - bound

    costs = [event.get("block_cost", 0) for event in events]
    return [
        model.initial,
        [float(event["rate"]) for event in events],
        [names.index(event["per"]) if "per" in event else -1 for event in events],
        [float(event.get("servers", math.inf)) for event in events],
        [vector(event.get("change")) for event in events],
        [vector(event.get("on_block")) for event in events],
        [event.controlled for event in model.events],
        [5.0 if str(cost).startswith(_GROWING_COST) else float(cost) for cost in costs],
        [limit.weights for limit in model.limits],
        [limit.bound for limit in model.limits],
        [at_least(target)[0] for target in targets],
        [at_least(target)[1] for target in targets],
        [float(target.get("cost", 0)) for target in targets],
        vector((network.sections or {}).get("holding_costs")),
    ]
