"""`torchfv.estimate`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import nn

from torchfv.api.arguments import checked_policy, default_estimator, new_runtime
from torchfv.api.differentiable import differentiable_cost
from torchfv.engine.factory import check_system, make_engine
from torchfv.errors import check_number
from torchfv.estimators import ESTIMATORS, Estimator
from torchfv.estimators.shares import largest_terms
from torchfv.methods import build
from torchfv.model.gymnasium_task import as_system
from torchfv.model.network import Network, model_of
from torchfv.model.search import refuse_if_stuck
from torchfv.model.simulator import Simulator
from torchfv.policies.call import evaluating
from torchfv.results import Estimate
from torchfv.runtime import Runtime


def estimate(
    system: Network | Simulator,
    policy: nn.Module | None = None,
    *,
    estimator: str | Estimator | None = None,
    estimator_options: Mapping[str, Any] | None = None,
    rel_error: float = 0.05,
    seed: int = 0,
    backend: str = "auto",
    device: str = "cpu",
    threads: int | None = None,
    max_seconds: float | None = 900,
    max_events: float | None = None,
) -> Estimate:
    """Estimate the stationary cost and probabilities of `system` under `policy`, by default accept-all.

    The run goes on until the 95% intervals of the cost rate, the targets and the measures are as narrow as
    `rel_error` asks, or until a budget is used up; `converged` and `warnings` say which.
    The result's `cost` is differentiable in the policy's parameters and in a network's tensors.

    Args:
        system: a network, a simulator or a Gymnasium environment.
        policy: a module from states to probabilities.
        estimator: the name of a method, or an `Estimator`. The default is `ladder`, or `cells` for episodes.
        estimator_options: the options of a method that is given by name.
        rel_error: the wanted half-width of the intervals, over their values.
        seed: fixes all randomness.
        backend: `numba`, `torch`, or `auto` for the faster one that can run the system.
        device: where the torch backend runs.
        threads: how many cores to use; by default all.
        max_seconds: the time allowed, less compiling; None for no limit. `backward()` gets as much again.
        max_events: the same for simulated events.
    """
    system = as_system(system)
    if estimator is None:
        estimator = default_estimator(system)
    runtime = new_runtime(seed, backend, device, threads, max_seconds, max_events)
    return run_estimate(
        system, policy, build("estimator", ESTIMATORS, estimator, estimator_options), rel_error, runtime
    )


def run_estimate(
    system: Network | Simulator,
    policy: nn.Module | None,
    estimator: Estimator,
    rel_error: float,
    runtime: Runtime,
) -> Estimate:
    """`estimate` on a given runtime, whose events and seconds so far the result includes."""
    rel_error = check_number("rel_error", rel_error, 0, 1, strict=True)
    check_system(system)
    if model := model_of(system):
        refuse_if_stuck(model)
    with evaluating(checked_policy(system, policy)) as policy:
        engine = make_engine(system, policy, runtime)
        result = estimator.estimate(engine, runtime, rel_error)
        terms = largest_terms(engine, result.buffer)
    result = replace(result, terms=terms, events=runtime.events, seconds=runtime.seconds)
    return replace(result, cost=differentiable_cost(system, policy, result, rel_error, runtime))
