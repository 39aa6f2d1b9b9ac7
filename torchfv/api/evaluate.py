"""Value functions and their gradients."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from torchfv.api.arguments import new_runtime
from torchfv.errors import InputError, check_number
from torchfv.methods import build
from torchfv.model.chain import MarkovChain
from torchfv.runtime import Runtime
from torchfv.values import VALUE_CRITICS, Evaluation, ValueCritic


def evaluate(
    system: Any,
    *,
    critic: str | None = None,
    critic_options: Mapping[str, Any] | None = None,
    rel_error: float = 0.05,
    seed: int = 0,
    backend: str = "auto",
    device: str = "cpu",
    threads: int | None = None,
    max_seconds: float | None = None,
    max_events: float | None = None,
) -> Evaluation:
    """Estimate the value of each state of `system`, and its gradient if the system has parameters.

    Args:
        system: a `MarkovChain`, or a simulator whose rare-event probability can be set.
        critic: `control_variates` (the default for a chain), `reasa` (the default for a simulator),
            `monte_carlo`, `td`, `asa` or `exact`.
        critic_options: the critic's options by name.
        rel_error: the wanted half-width of each 95% interval, over the value.
        seed: one seed gives one result.
        backend: a chain runs compiled and a simulator on torch; asking for the other one gets a warning.
        device: must be the CPU.
        threads: the most threads that torch may use for a simulator. A chain needs only one.
        max_seconds, max_events: budgets; a run that hits one reports what it has.
    """
    runtime = new_runtime(seed, backend, device, threads, max_seconds, max_events)
    name = default_critic(system) if critic is None else critic
    with runtime.off_the_clock():
        method = build("critic", VALUE_CRITICS, name, critic_options)
    return run_evaluate(system, method, rel_error, runtime)


def default_critic(system: Any) -> str:
    """Name the best critic that `system` admits: control variates need its one-step expectations."""
    return "control_variates" if isinstance(system, MarkovChain) else "reasa"


def run_evaluate(system: Any, critic: ValueCritic, rel_error: float, runtime: Runtime) -> Evaluation:
    """Do the work of `evaluate` on a given runtime."""
    if runtime.device.partition(":")[0] != "cpu":
        raise InputError(f"device: evaluate runs only on the CPU, got {runtime.device!r:.60}")
    rel_error = check_number("rel_error", rel_error, 0, strict=True)
    if isinstance(system, MarkovChain):
        kind, backend, evaluation = "chain", "numba", critic.evaluate(system, runtime, rel_error)
    else:
        from torchfv.threads import torch_threads  # A chain has no need of torch.

        with torch_threads(runtime.threads):
            kind, backend, evaluation = "simulator", "torch", critic.evaluate(system, runtime, rel_error)
    warnings = list(evaluation.warnings)
    if runtime.backend not in ("auto", backend):
        warnings.append(f"backend={runtime.backend} was not used: evaluate runs a {kind} only on {backend}.")
    return dataclasses.replace(evaluation, warnings=warnings, events=runtime.events, seconds=runtime.seconds)
