"""A system's way to one target, and that system restarted, so that steady-state methods apply to it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfv.arrays import Bools
from torchfv.engine.interface import Step
from torchfv.errors import InputError
from torchfv.estimators.reach.episode import Episode
from torchfv.estimators.shares import condition_shares
from torchfv.estimators.structure import RESTART
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.trees import Evaluator
from torchfv.model.network import Network
from torchfv.model.parts import Event, Target, Transition
from torchfv.model.search import closed_classes, explore
from torchfv.model.simulator import checked_step, initial_states, is_episodic, noise_size
from torchfv.particles.buffer import ParticleBuffer
from torchfv.policies.call import acceptance

_SEARCHED_STATES, _SEARCHED_CELLS = 20_000, 2_000_000
"""The search for a trap stops at this many states, or states times moves: a fraction of a second."""
_RUSH = 1e24
"""The rate of leaving the target, over that of leaving the first state. No other move can compete with it."""


def passages(system: Any, policy: nn.Module) -> dict[str, Passage]:
    """Return the way to each target of `system`."""
    if isinstance(system, Network):
        if not system.model.targets:
            raise InputError(
                "targets: reach needs one; add it to the file, or give env.targets.NAME=CONDITION"
            )
        return {target.name: NetworkPassage(system, policy, target) for target in system.model.targets}
    return {name: SimulatorPassage(system, name, holds) for name, holds in simulator_targets(system).items()}


def simulator_targets(simulator: Any) -> dict[str, Callable[[Tensor], Tensor] | None]:
    """Which states are in each target. Without any, there is one that is met by a step and not by a state."""
    if not callable(getattr(simulator, "targets", None)):
        return {"terminated" if hasattr(simulator, "last_step") else "cost": None}
    found = simulator.targets(initial_states(simulator, 1))
    if not (isinstance(found, dict) and found and all(np.shape(held) == (1,) for held in found.values())):
        raise InputError("simulator.targets: must return a dict from names to tensors of shape [batch]")
    return {str(name): partial(_holds, simulator, name) for name in found}


def _holds(simulator: Any, name: object, states: Tensor) -> Tensor:
    return torch.as_tensor(simulator.targets(states)[name], device=states.device)


class NetworkPassage:
    """The way of a network to one of its targets.

    Attributes:
        met_at_start: whether the initial state is in the target.
        settles: whether it may come to a steady state, from which a long horizon can be extrapolated.
    """

    settles = True

    def __init__(self, network: Network, policy: nn.Module, target: Target) -> None:
        self._model, self._policy, self._condition = network.model, policy, target.condition
        self._name, self._holds = target.name, Evaluator([target.condition])
        start = self._model.initial[:, None]
        self.met_at_start = bool(self._holds(start).item())
        self._rush = _RUSH * (float(self._model.rates(start, np.array(1.0)).sum()) or 1.0)

    def restarted(self, rate: float) -> Network:
        """The network that restarts from the target at once and at a cost of 1, and from anywhere at `rate`.

        Its other moves keep their guards, so that each still reads only a few counters.
        """
        model = self._model
        back = {index: value - ex.counter(index) for index, value in enumerate(model.initial.tolist())}
        restart = Transition(event=len(model.events), rate=ex.number(self._rush), change=back, place=RESTART)
        transitions = [replace(one, cost=ex.ZERO) for one in model.transitions]
        transitions.append(replace(restart, guard=self._condition, cost=ex.ONE))
        if rate:
            transitions.append(replace(restart, rate=ex.number(rate)))
        restarted = replace(
            model,
            events=(*(replace(event, offered=None) for event in model.events), Event("restart")),
            transitions=tuple(transitions),
            targets=(),
            measures=(),
            holding_cost=ex.ZERO,
        )
        if not len(model.choices):  # Nothing names the events, and one flow is quicker to tally than many.
            merged = tuple(replace(one, event=0) for one in transitions)
            restarted = replace(restarted, events=(Event("any"),), transitions=merged)
        network = Network.from_reader(lambda _: restarted)
        network.cost_name = f"target {self._name!r}"
        return network

    def watched(self) -> Network:
        """A system that has a cost once it is in the target."""
        return self.restarted(0)

    def hits(self, step: Step) -> Bools:
        """`[particle]`: whether `step` of the restarted network has entered the target."""
        return self._holds(step.states.numpy().T)[0] > 0

    def shares(self, buffer: ParticleBuffer) -> dict[str, float]:
        """The largest terms of the target, among the states of `buffer` that are in it."""
        states = np.ascontiguousarray(buffer.states.numpy().T)
        return condition_shares(self._model, self._condition, states, buffer.weights.numpy())

    def search(self) -> tuple[str | None, bool]:
        """Look through the states near the start.

        Returns:
            A state from which the target cannot be met, if one is found; and whether it can never be met.
        """
        away = ex.negation(self._condition)
        stopped = (replace(one, guard=ex.all_of([one.guard, away])) for one in self._model.transitions)
        model = replace(self._model, transitions=tuple(stopped))
        most = min(_SEARCHED_STATES, _SEARCHED_CELLS // (len(model.moves) + len(model.counters)))
        policy = (lambda states: acceptance(self._policy, states)) if len(model.choices) else None
        found = explore(model, most, policy or 0.5)
        rates = model.rates(found.states, policy(found.states) if policy else None)
        _, sources, ends = found.edges(model, rates > 0)
        inside, beyond = np.flatnonzero(self._holds(found.states)[0]), found.states.shape[1]
        # Both the target and what lies beyond the search count as a way out.
        sources, ends = np.r_[sources, inside], np.r_[ends % (beyond + 1), np.full(len(inside), beyond)]
        traps = [trap for trap in closed_classes(sources, ends, beyond + 1) if trap != beyond]
        return model.describe(found.states[:, traps[0]]) if traps else None, not (ends == beyond).any()


class SimulatorPassage:
    """The way of a simulator to the states where `holds`, or without that to its first costly step."""

    def __init__(self, simulator: Any, name: str, holds: Callable[..., Tensor] | None) -> None:
        self.settles = not is_episodic(simulator)
        if not self.settles:
            simulator, holds = Episode(simulator, holds), None
        self._restarted = partial(_Restarted, simulator, name, holds)
        self.met_at_start = bool(holds and holds(initial_states(simulator, 1)).item())

    def restarted(self, rate: float) -> Any:
        """The simulator that restarts from the target at a cost of 1, and from elsewhere at `rate`."""
        return self._restarted(rate)

    def watched(self) -> Any:
        """A system that has a cost as it meets the target, and shows the state that it has come to."""
        return self._restarted(None)

    def hits(self, step: Step) -> Bools:
        """`[particle]`: whether `step` of the restarted simulator has met the target."""
        return step.costs.numpy() > 0

    def shares(self, buffer: ParticleBuffer) -> dict[str, float]:
        """A simulator has no terms."""
        return {}

    def search(self) -> tuple[str | None, bool]:
        """A simulator's states cannot be listed."""
        return None, False


Passage = NetworkPassage | SimulatorPassage


class _Restarted:
    """It leaves a target by a step that takes no time, so that the states in it can be seen.

    Without a `rate` it never restarts.
    """

    def __init__(
        self, simulator: Any, name: str, holds: Callable[..., Tensor] | None, rate: float | None
    ) -> None:
        self._simulator, self._holds, self._rate = simulator, holds, rate
        self.cost_name = f"target {name!r}"
        self._start, self._normals = initial_states(simulator, 1), noise_size(simulator)
        self.noise_size = self._normals + bool(rate) if self._normals else None
        for member in (
            "num_actions",
            "action_bounds",
            "action_mask",
            "initial_state",
            "observe",
            "score",
            "copy_refusal",
        ):
            if hasattr(simulator, member):
                setattr(self, member, getattr(simulator, member))

    def step(self, states: Tensor, actions: Tensor, source: torch.Generator | Tensor) -> tuple[Tensor, ...]:
        start, holds = self._start.to(states), self._holds
        leaving = holds(states).bool() if holds else torch.zeros_like(states[:, 0], dtype=torch.bool)
        own = source[:, : self._normals] if isinstance(source, Tensor) else source
        after, cost, time = checked_step(
            self._simulator, torch.where(leaving[:, None], start, states), actions, own
        )
        hit, time = (holds(after).bool() if holds else cost > 0) & ~leaving, time * ~leaving
        again = leaving if holds or self._rate is None else hit
        if self._rate:
            if isinstance(source, Tensor):
                marks = torch.special.ndtr(source[:, -1])
            else:
                marks = torch.rand(len(states), generator=source, dtype=states.dtype, device=states.device)
            again = again | (marks < -torch.expm1(-self._rate * time))
        return torch.where(again[:, None], start, after), hit.to(time), time
