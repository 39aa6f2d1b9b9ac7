"""`torchfv.reach`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import nn

from torchfv.api.arguments import checked_policy, new_runtime
from torchfv.engine.factory import check_system, make_engine
from torchfv.errors import InputError, check_number
from torchfv.estimators import ESTIMATORS, Estimator
from torchfv.estimators.reach import simulate_reach
from torchfv.methods import build, offers
from torchfv.model.gymnasium_task import as_system
from torchfv.model.simulator import is_episodic, time_limit
from torchfv.policies.call import evaluating
from torchfv.results import Reach
from torchfv.runtime import Runtime


def reach(
    system: Any,
    policy: nn.Module | None = None,
    *,
    horizon: float | None = None,
    estimator: str | Estimator = "ladder",
    estimator_options: Mapping[str, Any] | None = None,
    rel_error: float = 0.05,
    seed: int = 0,
    backend: str = "auto",
    device: str = "cpu",
    threads: int | None = None,
    max_seconds: float | None = 900,
    max_events: float | None = None,
) -> Reach:
    """Find how likely `system` is to meet each of its targets by a time, or how long it takes to meet them.

    Args:
        system: a network with targets, or a simulator. A simulator's `targets(states)` returns a dict from
            names to bool tensors `[batch]`; without that method, its target is the first step that costs,
            or in a Gymnasium task the one that terminates the episode.
        policy: by default accept-all.
        horizon: the time, counted from the initial state. None asks for the mean times instead. In an
            episodic task it counts steps, and None asks for the chance in a whole episode.
        estimator: `ladder`, `guided`, `mc` or `exact`. Any other serves only for mean times.
        estimator_options: the options of a method that is given by name.
        rel_error: the wanted half-width of the 95% intervals, over their values.
        seed: one seed gives one result.
        backend, device, threads: where the simulation runs.
        max_seconds, max_events: budgets, which the targets share.
    """
    runtime = new_runtime(seed, backend, device, threads, max_seconds, max_events)
    method = build("estimator", ESTIMATORS, estimator, estimator_options)
    return run_reach(as_system(system), policy, method, horizon, rel_error, runtime)


def run_reach(
    system: Any,
    policy: nn.Module | None,
    estimator: Estimator,
    horizon: float | None,
    rel_error: float,
    runtime: Runtime,
) -> Reach:
    """`reach` on a given runtime, which may hold a run to resume."""
    rel_error = check_number("rel_error", rel_error, 0, 1, strict=True)
    horizon = None if horizon is None else check_number("horizon", horizon, 0, strict=True)
    check_system(system)
    if is_episodic(system) and not (horizon := horizon or time_limit(system)):
        raise InputError(
            "horizon: an episodic task with no time_limit needs one, as the most steps to follow"
        )
    with evaluating(checked_policy(system, policy)) as policy:
        if own := getattr(estimator, "reach", None):
            result = own(make_engine(system, policy, runtime), runtime, rel_error, horizon)
        elif horizon is None or offers(estimator, "guidance"):
            result = simulate_reach(system, policy, estimator, runtime, rel_error, horizon)
        else:
            raise InputError("estimator: a horizon takes ladder, guided, mc or exact")
    return replace(result, events=runtime.events, seconds=runtime.seconds)
