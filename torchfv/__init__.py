"""Estimate and control rare, costly events in stochastic systems."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchfv.api.collect import Transitions, collect
    from torchfv.api.estimate import estimate
    from torchfv.api.evaluate import Evaluation, evaluate
    from torchfv.api.policy_file import load_policy
    from torchfv.api.reach import reach
    from torchfv.api.train import Training, train
    from torchfv.critics import Critic, Decisions, Differences
    from torchfv.critics.lookahead import lookahead
    from torchfv.engine.interface import Engine, Step
    from torchfv.errors import InputError
    from torchfv.estimators import Estimator
    from torchfv.estimators.report import summarise
    from torchfv.learners import Learner, Learning, Update
    from torchfv.model.network import Network
    from torchfv.model.simulator import Simulator
    from torchfv.particles.buffer import ParticleBuffer
    from torchfv.particles.partition import Partition
    from torchfv.particles.population import Population
    from torchfv.results import Estimate, Interval, Reach
    from torchfv.runtime import Runtime

__all__ = [
    "Critic",
    "Decisions",
    "Differences",
    "Engine",
    "Estimate",
    "Estimator",
    "Evaluation",
    "InputError",
    "Interval",
    "Learner",
    "Learning",
    "Network",
    "ParticleBuffer",
    "Partition",
    "Population",
    "Reach",
    "Runtime",
    "Simulator",
    "Step",
    "Training",
    "Transitions",
    "Update",
    "collect",
    "estimate",
    "evaluate",
    "load_policy",
    "lookahead",
    "reach",
    "summarise",
    "train",
]

# Names load on first use, so that the command line can refuse a bad config before it imports torch.
_MODULES = {
    "Critic": "critics",
    "Decisions": "critics",
    "Differences": "critics",
    "Engine": "engine.interface",
    "Estimate": "results",
    "Estimator": "estimators",
    "Evaluation": "api.evaluate",
    "InputError": "errors",
    "Interval": "results",
    "Learner": "learners",
    "Learning": "learners",
    "Network": "model.network",
    "ParticleBuffer": "particles.buffer",
    "Reach": "results",
    "Runtime": "runtime",
    "Simulator": "model.simulator",
    "Training": "api.train",
    "Transitions": "api.collect",
    "Update": "learners",
    "collect": "api.collect",
    "estimate": "api.estimate",
    "evaluate": "api.evaluate",
    "load_policy": "api.policy_file",
    "lookahead": "critics.lookahead",
    "reach": "api.reach",
    "train": "api.train",
    "summarise": "estimators.report",
    "Step": "engine.interface",
    "Population": "particles.population",
    "Partition": "particles.partition",
}


def __getattr__(name: str) -> Any:
    if name in ("envs", "features", "losses", "policies"):
        return importlib.import_module(f"torchfv.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module 'torchfv' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchfv.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
