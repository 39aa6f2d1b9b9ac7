"""Systems to estimate and control."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchfv.envs.gym import make_gym_env
    from torchfv.envs.labyrinth import Labyrinth
    from torchfv.envs.mdp import random_mdp
    from torchfv.envs.mountain_car import MountainCar
    from torchfv.envs.planning import network_planning
    from torchfv.envs.presets import loss_network, mm1k, mm1k_control
    from torchfv.envs.scheduling import criss_cross, reentrant_line
    from torchfv.model.chain import MarkovChain, gamblers_ruin
    from torchfv.model.gymnasium_task import GymnasiumTask
    from torchfv.model.network import Network
    from torchfv.model.simulator import RareEventSimulator

_MODULES = {
    "GymnasiumTask": "model.gymnasium_task",
    "Labyrinth": "envs.labyrinth",
    "MarkovChain": "model.chain",
    "MountainCar": "envs.mountain_car",
    "Network": "model.network",
    "RareEventSimulator": "model.simulator",
    "criss_cross": "envs.scheduling",
    "gamblers_ruin": "model.chain",
    "loss_network": "envs.presets",
    "make_gym_env": "envs.gym",
    "mm1k": "envs.presets",
    "mm1k_control": "envs.presets",
    "network_planning": "envs.planning",
    "random_mdp": "envs.mdp",
    "reentrant_line": "envs.scheduling",
}

__all__ = [
    "GymnasiumTask",
    "Labyrinth",
    "MarkovChain",
    "MountainCar",
    "Network",
    "RareEventSimulator",
    "criss_cross",
    "gamblers_ruin",
    "loss_network",
    "make_gym_env",
    "mm1k",
    "mm1k_control",
    "network_planning",
    "random_mdp",
    "reentrant_line",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchfv.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
