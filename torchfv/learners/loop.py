"""The loop that all learners share: sample, update, report, save."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import nn

from torchfv.arrays import Floats
from torchfv.critics import Critic
from torchfv.engine.factory import make_engine
from torchfv.engine.interface import Engine
from torchfv.errors import InputError
from torchfv.estimators import Estimator
from torchfv.learners import Learning, Update
from torchfv.model.simulator import pays_rewards
from torchfv.policies.greedy import frozen, thawed
from torchfv.policies.shape import Shape
from torchfv.policies.threshold import Threshold
from torchfv.results import Estimate, Interval
from torchfv.runtime import BudgetSpent, Runtime, State
from torchfv.threads import torch_threads

LOOP = "learner"
"""The name under which the loop saves its state."""

_TOLERATED_UNMET = 1e-3
"""The pairs that are stopped are the longest, so even so small a share can hold much of a difference."""


class Updater(ABC):
    """A learner at work on one policy.

    Attributes:
        state: all that it remembers besides the weights. It starts with the count of `updates`, the critic's
            memory, and the share of the critic's last samples that was `unmet`.
    """

    def __init__(self, system: Any, policy: nn.Module) -> None:
        self.system, self.policy, self.shape = system, policy, Shape.of(system).with_choice()
        self.parameters: list[torch.Tensor] = [
            tensor for tensor in policy.parameters() if tensor.requires_grad
        ]
        if not self.parameters:
            raise InputError(
                f"policy: {type(policy).__name__} has no parameters to train; use threshold, linear or mlp"
            )
        self.state: State = {"updates": 0, "unmet": 0.0, "critic": {}}

    @property
    def acting(self) -> nn.Module:
        """The policy to simulate next."""
        return self.policy

    @property
    @abstractmethod
    def done(self) -> float:
        """The share of the work that is done; learning ends at 1."""

    def trial(self, engine: Engine, estimate: Estimate, runtime: Runtime) -> tuple[nn.Module, Interval]:
        """A form of the present policy, and its rough cost: by default the one that was just simulated."""
        return engine.policy, estimate.cost_rate

    @abstractmethod
    def update(
        self, engine: Engine, estimate: Estimate, critic: Critic, runtime: Runtime
    ) -> dict[str, float]:
        """Change the policy once, and return figures for the logs, such as `gradient_norm`."""

    def finish(self) -> nn.Module:
        """Return the final policy."""
        return self.policy

    @abstractmethod
    def doubts(self) -> list[str]:
        """Reasons not to trust learning that ran to its end."""


def run_updates(updater: Updater, estimator: Estimator, critic: Critic, runtime: Runtime) -> Learning:
    """Update until the updater is done or a budget is used up.

    In the second case the saved state stays, so that a run with a larger budget can go on from it.
    """
    policy = updater.policy.eval()
    if runtime.restore(LOOP) is None:
        _save(runtime, updater, {"memory": {}, "history": np.zeros((0, 5 + len(_theta(policy))))})
    record = _restore(runtime, updater)
    try:
        while updater.done < 1:
            # One thread keeps sums in one order, so that `threads` cannot change the result.
            with torch_threads(1), torch.enable_grad():
                _update(updater, estimator, critic, runtime, record)
            _save(runtime, updater, record)
        runtime.forget(LOOP)
    except BudgetSpent:  # The last update may rest on half its samples.
        record = _restore(runtime, updater)
    best = thawed(copy.deepcopy(policy), updater.shape, record["best"]) if "best" in record else None
    history, cut_short = [update_from(row) for row in record["history"]], updater.done < 1
    warnings = _warnings(updater, len(history))
    return Learning(updater.finish(), history, warnings, cut_short, best, updater.state.get("particles"))


def _update(updater: Updater, estimator: Estimator, critic: Critic, runtime: Runtime, record: State) -> None:
    runtime.check()
    before = runtime.events
    engine = make_engine(updater.system, updater.acting, runtime)
    estimate = estimator.sample(engine, runtime, record["memory"])
    tried, cost = updater.trial(engine, estimate, runtime)
    if cost.high < record.get("lowest", math.inf):
        record.update(best=frozen(tried), lowest=cost.high)
    runtime.check()
    figures = {"gradient_norm": 0.0} | updater.update(engine, estimate, critic, runtime)
    runtime.check()
    update = Update(cost, figures["gradient_norm"], runtime.events - before, _theta(updater.policy) or None)
    record["history"] = np.vstack([record["history"], row_of(update)])
    runtime.observer.progress(
        "train", len(record["history"]), updater.done, _scalars(updater.system, update) | figures
    )
    runtime.observer.policy(updater.policy, estimate.buffer)


def row_of(update: Update) -> list[float]:
    """An update as numbers, the form in which it is saved."""
    cost = update.cost_rate
    return [cost.value, cost.low, cost.high, update.gradient_norm, update.events, *(update.theta or [])]


def update_from(row: Floats) -> Update:
    """The inverse of `row_of`."""
    value, low, high, norm, events, *theta = row.tolist()
    return Update(Interval(value, low, high), norm, int(events), theta or None)


def _save(runtime: Runtime, updater: Updater, record: State) -> None:
    runtime.save(LOOP, record | {"weights": dict(updater.policy.state_dict()), "course": updater.state})


def _restore(runtime: Runtime, updater: Updater) -> State:
    """Set the updater back to the last save, and return the loop's own record."""
    record = runtime.restore(LOOP) or {}
    updater.policy.load_state_dict(record.pop("weights"))
    updater.state = record.pop("course")
    return record


def _theta(policy: nn.Module) -> list[float]:
    return policy.theta.tolist() if isinstance(policy, Threshold) else []


def _scalars(system: Any, update: Update) -> dict[str, float]:
    cost = update.cost_rate
    if pays_rewards(system):
        return {"reward": -cost.value, "reward_low": -cost.high, "reward_high": -cost.low}
    scalars = {"cost": cost.value, "cost_low": cost.low, "cost_high": cost.high}
    if update.theta:
        events = system.model.choices.controlled
        scalars |= {f"theta/{event}": theta for event, theta in zip(events, update.theta, strict=True)}
    return scalars


def _warnings(updater: Updater, updates: int) -> list[str]:
    if updater.done < 1:
        warnings = [f"A budget stopped learning after {updates} updates; raise max_seconds or max_events."]
    else:
        warnings = updater.doubts()
    if updater.state["unmet"] > _TOLERATED_UNMET:
        warnings.append(
            f"{updater.state['unmet']:.1%} of the coupled pairs in the last update were stopped before they "
            "met, which biases learning; raise critic.max_steps, or use critic=fitted."
        )
    return warnings
