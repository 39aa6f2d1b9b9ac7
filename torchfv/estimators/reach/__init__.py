"""How likely a target is to be met by a horizon, and how long it takes to meet it.

`passage` restarts a system at its target, which turns a mean time into a stationary rate. Plain `paths`, or
guided particles, simulate a span of time. `hazard` joins the two for a long horizon, and `search` picks
the way.
"""

from __future__ import annotations

from dataclasses import astuple
from typing import Any

from torch import nn

from torchfv.estimators import Estimator
from torchfv.estimators.reach.passage import passages
from torchfv.estimators.reach.search import Search
from torchfv.results import Interval, Reach, Trajectories
from torchfv.runtime import Runtime

_SAVED = "targets"


def simulate_reach(
    system: Any,
    policy: nn.Module,
    estimator: Estimator,
    runtime: Runtime,
    rel_error: float,
    horizon: float | None,
) -> Reach:
    """Answer for each target in turn, with an even share of the budgets that are left."""
    targets, budgets = passages(system, policy), [runtime.max_seconds, runtime.max_events]
    saved = runtime.restore(_SAVED) or {"answers": {}, "budgets": budgets}
    answers = saved["answers"]
    if saved["budgets"] != budgets and any(answer["doubts"] for answer in answers.values()):
        answers = {name: answer for name, answer in answers.items() if not answer["doubts"]}
        runtime.forget_all_but()
    for name in [name for name in targets if name not in answers]:
        spare = 1 - 1 / (len(targets) - len(answers))
        ends = [
            _less(*pair, spare)
            for pair in zip(budgets, (runtime.seconds_left, runtime.events_left), strict=True)
        ]
        with runtime.budget(*ends):
            answer = Search(name, targets[name], policy, estimator, runtime, rel_error).answer(horizon)
        answers[name] = vars(answer) | {"interval": list(astuple(answer.interval))}
        runtime.save(_SAVED, {"answers": answers, "budgets": budgets})
    runtime.forget(_SAVED)
    intervals = {name: Interval(*answers[name]["interval"]) for name in targets}
    return Reach(
        horizon=horizon,
        reached={} if horizon is None else intervals,
        time_to=intervals if horizon is None else {},
        curves={name: answers[name]["curve"] for name in targets if answers[name]["curve"] is not None},
        terms={name: answers[name]["terms"] for name in targets if answers[name].get("terms")},
        paths={name: Trajectories(**found) for name in targets if (found := answers[name].get("paths"))},
        converged=not any(answer["doubts"] for answer in answers.values()),
        warnings=[text for name in targets for text in answers[name]["doubts"] + answers[name]["remarks"]],
    )


def _less(budget: float, left: float, spare: float) -> float:
    """`budget`, less the share `spare` of what is `left` of it."""
    return budget - spare * max(left, 0) if left < float("inf") else budget
