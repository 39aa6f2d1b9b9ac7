"""Learns a policy, then evaluates it on fresh samples beside the policies that it should beat."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from torchfv.api.arguments import checked_policy, new_runtime
from torchfv.api.bounded import bounded, suited_to
from torchfv.api.constrained import PriceSearch
from torchfv.api.defaults import default_policy, training_methods
from torchfv.api.selection import RIVALS, RUN, Selection
from torchfv.api.stages import Callback, Calling, stage
from torchfv.critics import Critic
from torchfv.engine.factory import check_system, make_engine
from torchfv.errors import InputError, check_number
from torchfv.estimators import Estimator
from torchfv.learners import Learner, Learning, Update
from torchfv.learners.loop import LOOP, row_of, update_from
from torchfv.model.gymnasium_task import as_system
from torchfv.model.network import model_of
from torchfv.model.search import refuse_if_stuck
from torchfv.policies import MLP, Linear, Threshold
from torchfv.policies.baselines3 import Predicting, is_model
from torchfv.policies.greedy import frozen, module_of
from torchfv.results import Constraint, Estimate, Interval
from torchfv.runtime import Runtime, State


@dataclass(frozen=True, kw_only=True)
class Training:
    """A learned policy and what it costs.

    Attributes:
        policy: exactly the policy that was evaluated: rounded thresholds, or the greedy form of a module.
        thresholds: a threshold policy's blocking sizes.
        cost_rate, cost_per_arrival, blocking, targets: those of `estimate`.
        baselines: the cost rates of the `start` policy and of `accept_all`; NaN where a short run could not
            tell, and for `accept_all` on a task with rewards.
        converged: whether learning ran its course, no baseline is clearly cheaper, and `estimate` converged.
        warnings: what stands in the way of that.
        events, seconds: the totals, evaluation included.
        estimate: the evaluation of `policy`.
        history: the updates.
        constraints: how the policy stands to each bound. If one is not `met`, the run has not converged.
        particles: from the actor-critic, the `states`, `weights` and `values` of its last update.
    """

    policy: nn.Module = field(repr=False)
    thresholds: list[int] | None
    cost_rate: Interval
    cost_per_arrival: Interval
    blocking: dict[str, Interval]
    targets: dict[str, Interval]
    baselines: dict[str, Interval]
    converged: bool
    warnings: list[str]
    events: int
    seconds: float
    estimate: Estimate = field(repr=False)
    history: list[Update] = field(repr=False)
    particles: dict[str, torch.Tensor] | None = field(default=None, repr=False)
    constraints: dict[str, Constraint] = field(default_factory=dict)

    @property
    def reward(self) -> Interval:
        """`cost_rate` with its sign changed: the reward rate, or the mean return of an episodic task."""
        return -self.cost_rate


def train(
    system: Any,
    policy: nn.Module | None = None,
    *,
    constraints: Mapping[str, float] | None = None,
    estimator: str | Estimator | None = None,
    estimator_options: Mapping[str, Any] | None = None,
    critic: str | Critic | None = None,
    critic_options: Mapping[str, Any] | None = None,
    learner: str | Learner | None = None,
    learner_options: Mapping[str, Any] | None = None,
    optimiser: Any = None,
    callback: Callback | None = None,
    greedy: bool = True,
    rel_error: float = 0.05,
    seed: int = 0,
    backend: str = "auto",
    device: str = "cpu",
    threads: int | None = None,
    max_seconds: float | None = 900,
    max_events: float | None = None,
) -> Training:
    """Learn the policy that makes `system` cheapest, and never return one clearly worse than it has seen.

    Args:
        system: a network with decisions or controlled events, a simulator, or a `gymnasium.Env`.
        policy: the module to train, in place. By default thresholds, a table or a perceptron, as suits.
        constraints: name -> the most that this target, measure or blocking probability may be.
        estimator, critic, learner: each a method's name or an instance of its protocol. The defaults suit the
            system, the policy and each other.
        estimator_options, critic_options, learner_options: the options of the named methods.
        optimiser: a torch optimiser of the policy, or a function from its parameters to one, in place of the
            learner's own.
        callback: called after each update with its number and the figures that are logged. Learning stops if
            it returns True.
        greedy: False returns and evaluates the stochastic policy, in place of its greedy form.
        rel_error: the wanted half-width of the final cost's 95% interval, over its value.
        seed: one seed gives one result.
        backend, device, threads: where the simulation runs.
        max_seconds, max_events: budgets. Learning may use 70% of each; the rest is for evaluation.
    """
    runtime = new_runtime(seed, backend, device, threads, max_seconds, max_events)
    check_system(system := as_system(system))
    suited = suited_to(system, constraints)
    if policy is None:
        with runtime.off_the_clock():
            options = default_policy(suited)
        kind = {"threshold": Threshold, "linear": Linear, "mlp": MLP}[options.pop("name")]
        policy = kind(system, **options | ({"seed": seed} if kind is MLP else {}))
    if optimiser is not None:
        learner_options = {**(learner_options or {}), "optimiser": optimiser}
    choices = (estimator, estimator_options), (critic, critic_options), (learner, learner_options)
    methods = training_methods(suited, isinstance(policy, Threshold), *choices)
    return run_train(
        system,
        policy,
        *methods,
        rel_error,
        runtime,
        callback=callback,
        greedy=greedy,
        constraints=constraints,
    )


def run_train(
    system: Any,
    policy: nn.Module,
    estimator: Estimator,
    critic: Critic,
    learner: Learner,
    rel_error: float,
    runtime: Runtime,
    *,
    callback: Callback | None = None,
    greedy: bool = True,
    constraints: Mapping[str, float] | None = None,
) -> Training:
    """`train`, with its methods built and a runtime that may hold a run to resume."""
    check_number("rel_error", rel_error, 0, 1, strict=True)
    check_system(system)
    if model := model_of(system):
        refuse_if_stuck(model)
    # This refuses a device or a policy that cannot serve.
    make_engine(system, checked_policy(system, policy).eval(), runtime)
    if is_model(policy) or isinstance(policy, Predicting):
        raise InputError("policy: a Stable-Baselines3 model can be evaluated, but not trained here")
    module, start = module_of(policy).to(runtime.device), frozen(policy)
    if constraints:
        search = PriceSearch(
            bounded(system, constraints), module, estimator, critic, learner, rel_error, runtime
        )
        final, estimate, found, left = search.run(Calling(runtime, callback), greedy)
        left |= {"baselines": {"start": [], "accept_all": []}, "warnings": left["warnings"] + _unmet(found)}
        return replace(_training(final, estimate, left, runtime), constraints=found)
    if (state := _resumed(runtime)) is None:
        with stage(runtime, "learning", calling := Calling(runtime, callback)):
            learning = learner.learn(system, module, estimator, critic, runtime)
        state = _record(learning, module, greedy, calling.stopped, runtime)
        runtime.save(RUN, state)
    final, estimate = Selection(system, estimator, rel_error, runtime, state).choose(module, start)
    runtime.forget(RUN)
    runtime.forget(LOOP)
    return _training(final, estimate, state, runtime)


def _unmet(constraints: dict[str, Constraint]) -> list[str]:
    return [
        f"No policy was found that surely keeps {name} within {one.bound:g}. "
        + (
            "The bound may be out of reach; the policy that came nearest is returned."
            if one.interval.value > one.bound
            else "Its estimate is too rough to tell; raise the budget or lower rel_error."
        )
        for name, one in constraints.items()
        if not one.met
    ]


def _resumed(runtime: Runtime) -> State | None:
    """The state of a run that has finished learning. A larger budget sends one that ran out back to it."""
    state = runtime.restore(RUN)
    budgets = [runtime.max_seconds, runtime.max_events]
    if state and state["cut_short"] and np.greater(budgets, state["budgets"]).any():
        runtime.forget_all_but(LOOP)
        return None
    return state


def _record(learning: Learning, module: nn.Module, greedy: bool, stopped: bool, runtime: Runtime) -> State:
    """What learning has left, as plain data."""
    if not isinstance(learning, Learning) or module_of(learning.policy) is not module:
        raise InputError("learner: must return torchfv.Learning with the policy that it was given")
    if not greedy and learning.history and (theta := learning.history[-1].theta):
        # Take the thresholds as they were before they were rounded.
        module.load_state_dict({"theta": torch.tensor(theta, dtype=torch.float64)})
    stochastic = {} if greedy else {"greedy": False}
    return {
        **frozen(learning.policy) | stochastic,
        "best": None if learning.best is None else frozen(learning.best) | stochastic,
        "history": np.array([row_of(update) for update in learning.history]),
        "particles": learning.particles,
        "warnings": [] if stopped else list(learning.warnings),
        "cut_short": learning.cut_short,
        "budgets": [runtime.max_seconds, runtime.max_events],
        "baselines": {},
        "mark": runtime.events,
    }


def _training(policy: nn.Module, estimate: Estimate, state: State, runtime: Runtime) -> Training:
    baselines = {name: Interval(*state["baselines"][name]) for name in ("start", "accept_all")}
    warnings = state["warnings"] + [
        f"The learned policy costs more than the {name} baseline; train it for longer, or try another policy."
        for name, cost in baselines.items()
        if cost.value and estimate.cost_rate.low > cost.high + 0.05 * abs(cost.value)
    ]
    converged = estimate.converged and not warnings and state.get("kept") != "start"
    if "kept" in state:
        warnings.append(
            f"Learning ended on a policy clearly worse than {RIVALS[state['kept']]}, which was kept."
        )
    return Training(
        policy=policy,
        thresholds=policy.thresholds if isinstance(policy, Threshold) else None,
        cost_rate=estimate.cost_rate,
        cost_per_arrival=estimate.cost_per_arrival,
        blocking=estimate.blocking,
        targets=estimate.targets,
        baselines=baselines,
        converged=converged,
        warnings=warnings + estimate.warnings,
        events=runtime.events,
        seconds=runtime.seconds,
        estimate=estimate,
        history=[update_from(np.asarray(row)) for row in state["history"]],
        particles=state.get("particles"),
    )
