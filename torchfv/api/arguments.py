"""The arguments that the public functions share. Importing this does not import torch."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torchfv.errors import InputError
from torchfv.model.simulator import is_episodic
from torchfv.runtime import Runtime

if TYPE_CHECKING:
    from torch import nn


def new_runtime(
    seed: int,
    backend: str,
    device: str,
    threads: int | None,
    max_seconds: float | None,
    max_events: float | None,
) -> Runtime:
    """The runtime of one call, from its arguments in the order of its signature."""
    budgets: dict[str, Any] = {"max_seconds": max_seconds, "max_events": max_events}
    return Runtime(seed=seed, backend=backend, device=device, threads=threads, **budgets)


def checked_policy(system: Any, policy: object) -> nn.Module:
    """Return `policy` as a module: accept-all for None, and an adapter for a Stable-Baselines3 model."""
    from torch import nn

    from torchfv.policies.accept_all import AcceptAll
    from torchfv.policies.baselines3 import Predicting, is_model

    if policy is None:
        return AcceptAll(system)
    if is_model(policy):
        return Predicting(policy)
    if not isinstance(policy, nn.Module):
        raise InputError(f"policy: must be a torch.nn.Module, got {type(policy).__name__}")
    return policy


def default_estimator(system: Any) -> str:
    """The name of the estimator for a stationary cost. The ladder needs steps that take time."""
    return "cells" if is_episodic(system) else "ladder"
