"""Systems to estimate and control."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchfv.envs.chain import MarkovChain, gamblers_ruin
    from torchfv.envs.gym import make_gym_env
    from torchfv.envs.mdp import random_mdp
    from torchfv.envs.network import Network
    from torchfv.envs.planning import network_planning
    from torchfv.envs.presets import loss_network, mm1k, mm1k_control
    from torchfv.envs.rare import RareEventSimulator

_MODULES = {
    "MarkovChain": "chain",
    "Network": "network",
    "RareEventSimulator": "rare",
    "gamblers_ruin": "chain",
    "loss_network": "presets",
    "make_gym_env": "gym",
    "mm1k": "presets",
    "mm1k_control": "presets",
    "network_planning": "planning",
    "random_mdp": "mdp",
}

__all__ = [
    "MarkovChain",
    "Network",
    "RareEventSimulator",
    "gamblers_ruin",
    "loss_network",
    "make_gym_env",
    "mm1k",
    "mm1k_control",
    "network_planning",
    "random_mdp",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
