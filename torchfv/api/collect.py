"""`torchfv.collect`: weighted transitions, for training loops of your own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfv.api.arguments import checked_policy, new_runtime
from torchfv.api.defaults import sampler
from torchfv.critics.outcomes import Outcomes
from torchfv.engine.factory import check_system, make_engine
from torchfv.engine.interface import Engine
from torchfv.errors import InputError
from torchfv.estimators import Estimator
from torchfv.model.gymnasium_task import as_system
from torchfv.model.model import Model
from torchfv.model.simulator import observe
from torchfv.policies.call import acceptance, evaluating
from torchfv.policies.continuous import sampled
from torchfv.policies.shape import Shape
from torchfv.runtime import Runtime, State


@dataclass(frozen=True)
class Transitions:
    """Steps of a system under a policy, with a row for each action or move that each state can make.

    Rare states have far more rows than their share, and the weights make up for that: the cost rate is
    `(weights @ costs) / (weights @ durations)`. Indexing picks rows. All tensors are on the CPU.

    Attributes:
        states: `[row, observation]`, float64, as the policy sees them.
        actions: `[row]`, int64. In a network, the policy's column that let the move happen, or else -1.
            Continuous actions are `[row, action]`, with one row for each state.
        costs: `[row]`. In a network, the mean cost of the stay and of the move that ends it.
        durations: `[row]`. In a network, the mean length of the stay.
        next_states: `[row, observation]`.
        weights: `[row]`, the share of all steps that the row stands for; they sum to one.
        levels: `[row]`, int64, the band of rarity of the state, from 0 for the commonest.
        ends: `[row]`, whether the step ends an episode. A time limit ends none here.
    """

    states: Tensor
    actions: Tensor
    costs: Tensor
    durations: Tensor
    next_states: Tensor
    weights: Tensor
    levels: Tensor
    ends: Tensor

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Tensor | slice) -> Transitions:
        return Transitions(**{name: tensor[rows] for name, tensor in vars(self).items()})


def collect(
    system: Any,
    policy: nn.Module | None = None,
    *,
    estimator: str | Estimator | None = None,
    estimator_options: Mapping[str, Any] | None = None,
    memory: dict[str, Any] | None = None,
    seed: int = 0,
    backend: str = "auto",
    device: str = "cpu",
    threads: int | None = None,
    max_seconds: float | None = 900,
    max_events: float | None = None,
) -> Transitions:
    """Sample the steady state of `system` under `policy`, rare states included, and step from each state.

    Args:
        system: a network, a simulator or a `gymnasium.Env`.
        policy: by default accept-all.
        estimator, estimator_options: what samples the states. The default is `cells` for a simulator that is
            episodic or has no score, and otherwise `ladder`.
        memory: a dict, empty at first, that carries the particles and the random numbers from one call to the
            next. Pass the same one throughout a training loop, and each call is quick.
        seed: one seed gives one result.
        backend, device, threads: where the simulation runs.
        max_seconds, max_events: budgets for this call.
    """
    system, memory = as_system(system), {} if memory is None else memory
    check_system(system)
    policy = checked_policy(system, policy)
    method = sampler(system, estimator, estimator_options)
    runtime = new_runtime(seed, backend, device, threads, max_seconds, max_events)
    runtime.rng, particles = memory.setdefault("rng", runtime.rng), memory.setdefault("particles", {})
    with evaluating(policy):
        return _transitions(make_engine(system, policy, runtime), method, runtime, particles)


def _transitions(engine: Engine, method: Estimator, runtime: Runtime, particles: State) -> Transitions:
    system: Any = engine.system
    policy = engine.policy
    for _ in range(0 if particles else getattr(method, "warm_up", 0)):
        method.sample(engine, runtime, particles)
    estimate = method.sample(engine, runtime, particles)
    if not len(buffer := estimate.buffer):
        raise InputError(" ".join(["estimator: has no sample of this system.", *estimate.warnings]))
    if engine.model:
        outcomes = Outcomes.of_network(engine.model, policy, buffer.states)
        actions = _enablers(engine.model, policy, buffer.states)
        visits = buffer.weights / outcomes.durations[:, 0]
    elif (shape := Shape.of(system)).bounds:
        with torch.no_grad():
            actions = sampled(policy, shape, observe(system, buffer.states), runtime.seeds(1)[0])[:, None]
        outcomes, visits = (
            Outcomes.of_simulator(engine, runtime.seeds(1)[0], buffer.states, actions),
            buffer.visits,
        )
    else:
        outcomes = Outcomes.of_simulator(engine, runtime.seeds(1)[0], buffer.states)
        actions, visits = torch.arange(system.num_actions).expand_as(outcomes.chances), buffer.visits
    rows, _ = places = outcomes.chances.nonzero(as_tuple=True)
    weights = visits[rows] * outcomes.chances[places]
    return Transitions(
        states=outcomes.states[rows],
        actions=actions[places],
        costs=outcomes.costs[places],
        durations=outcomes.durations[places],
        next_states=outcomes.next_states[places],
        weights=weights / weights.sum(),
        levels=buffer.levels[rows],
        ends=outcomes.ends[places],
    )


def _enablers(model: Model, policy: nn.Module, states: Tensor) -> Tensor:
    """`[state, move]`: the last column whose share raises the rate of the move, or -1."""
    choices, columns = model.choices, states.numpy().T
    enablers = np.full((len(model.moves), len(states)), -1)
    shares = choices.shares(columns, acceptance(policy, columns, len(choices)))
    for column in range(len(choices)):
        enablers[model.effects(column, columns, shares)[0] * shares[column] > 0] = column
    return torch.from_numpy(enablers.T)
