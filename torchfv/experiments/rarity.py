"""What rarity costs Monte Carlo, Fleming-Viot and the ladder, on M/M/1/K."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchfv.api.estimate import run_estimate
from torchfv.envs.presets import mm1k
from torchfv.errors import check_integer, check_number
from torchfv.estimators import ESTIMATORS
from torchfv.exact.network import solve
from torchfv.experiments.parts import check_list, in_turn, until_exhausted
from torchfv.methods import build
from torchfv.runtime import Runtime

METHODS = ("mc", "fv", "ladder")
_UNREACHABLE = 1e-6
"""A precision that makes a run use its whole budget."""


@dataclass(frozen=True)
class _Queues:
    runtime: Runtime
    load: float

    def run(self, method: str, probability: float, rel_error: float, **budget: Any) -> dict[str, Any]:
        """One estimate, with default options, of the queue whose blocking probability is nearest."""
        check_number("experiment.probabilities", probability, 1e-250, 0.1, strict=True)
        capacity = max(round(math.log(probability / (1 - self.load), self.load)), 1)
        network, outer = mm1k(self.load, 1.0, capacity), self.runtime
        runtime = Runtime(
            seed=outer.seeds(1)[0],
            backend=outer.backend,
            device=outer.device,
            threads=outer.threads,
            **budget,
        )
        result = run_estimate(network, None, build("estimator", ESTIMATORS, method), rel_error, runtime)
        outer.spend(result.events)
        exact, cost = solve(network).cost_rate, result.cost_rate
        return {
            "probability": exact / self.load,
            "events": result.events,
            "seconds": result.seconds,
            "converged": result.converged,
            "error": abs(cost.value / exact - 1) if math.isfinite(cost.value) else None,
            "half_width": cost.rel_error if math.isfinite(cost.rel_error) else None,
        }


def compare(
    runtime: Runtime,
    load: float,
    probability: float,
    budgets: Sequence[float],
    replications: int,
    probabilities: Sequence[float],
    rel_error: float,
    cap_seconds: float,
) -> dict[str, Any]:
    """The error at one `probability` for each budget of events, and the time to `rel_error` at many.

    A method is not tried on anything rarer than the first probability at which it passes `cap_seconds`.
    """
    queues = _Queues(runtime, check_number("experiment.load", load, 0, 1, strict=True))
    cap = check_number("experiment.cap_seconds", cap_seconds, 0, strict=True)
    repeats = range(check_integer("experiment.replications", replications, 1))
    errors: dict[str, list] = {method: [] for method in METHODS}
    times: dict[str, list] = {method: [] for method in METHODS}
    for method in in_turn(runtime, METHODS):
        for budget in until_exhausted(runtime, check_list("budgets", budgets)):
            errors[method].append(
                [queues.run(method, probability, _UNREACHABLE, max_events=budget) for _ in repeats]
            )
        for rarity in until_exhausted(runtime, check_list("probabilities", probabilities)):
            times[method].append(queues.run(method, rarity, rel_error, max_seconds=cap))
            if not times[method][-1]["converged"]:
                break
    return {
        "errors": errors,
        "times": times,
        "rel_error": rel_error,
        "cap_seconds": cap,
        "threads": runtime.threads,
    }
