"""Picks the backend for a system and a policy."""

from __future__ import annotations

import torch
from torch import nn

from torchfv.engine.code.policy import MAX_TABULATED_STATES, Called, policy_form
from torchfv.engine.interface import Engine
from torchfv.engine.torch.dynamics import BlackBoxDynamics, NetworkDynamics
from torchfv.engine.torch.engine import TorchEngine
from torchfv.errors import InputError
from torchfv.model.network import Network
from torchfv.model.simulator import Simulator, is_simulator
from torchfv.policies.perceptron import NeuralRule
from torchfv.runtime import Runtime


def make_engine(
    system: Network | Simulator, policy: nn.Module, runtime: Runtime, *, calls_python: bool = False
) -> Engine:
    """Return an engine for the policy as it is now. `calls_python` says that a score will be a function."""
    check_system(system)
    device = _device(runtime.device)
    if device.type != "cpu":
        policy.to(device)
    if not isinstance(system, Network):
        _refuse_numba(runtime, "a black-box simulator")
        return TorchEngine(system, policy, BlackBoxDynamics(system, policy, device), runtime)
    form = policy_form(system.model, policy)
    if device.type != "cpu":
        _refuse_numba(runtime, f"on device {device}")
    elif calls_python:
        _refuse_numba(runtime, "a score that is a function")
    elif isinstance(form, Called):
        _refuse_numba(runtime, f"a general policy on more than {MAX_TABULATED_STATES} states")
    elif runtime.backend != "torch":
        with runtime.off_the_clock():
            from torchfv.engine.numba.engine import CompiledEngine  # Numba takes half a second to import

        return CompiledEngine(system, policy, form, runtime)
    if isinstance(form, NeuralRule):
        form = Called()
    dynamics = NetworkDynamics(system.model, policy, form, device)
    return TorchEngine(system, policy, dynamics, runtime)


def check_system(system: object) -> None:
    if not (isinstance(system, Network) or is_simulator(system)):
        raise InputError(
            "system: must be a Network, or a simulator with initial_state, step, and num_actions or "
            "action_bounds; "
            f"got {type(system).__name__}"
        )


def _refuse_numba(runtime: Runtime, what: str) -> None:
    if runtime.backend == "numba":
        raise InputError(f"backend: numba cannot run {what}; use backend=torch or backend=auto")


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.float64, device=device).cpu()
    except Exception as error:  # torch raises a different type for each kind of device
        cause = str(error).strip().splitlines()[0].split(". ")[0][:120]
        raise InputError(f"device: {name!r} is not available for float64 work here ({cause})") from None
    return device
