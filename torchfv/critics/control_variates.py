"""Sequential control variates as the critic of a network's policy."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import sparse

from torchfv.arrays import Floats
from torchfv.critics import Decisions, Differences
from torchfv.critics.branches import Branches
from torchfv.critics.coupling import Coupling
from torchfv.errors import InputError, check_integer
from torchfv.model.model import Model
from torchfv.model.search import Outputs, StateSet, closed_classes, explore
from torchfv.policies.call import acceptance
from torchfv.values.control_variates.approximation import projection
from torchfv.values.control_variates.average import cycle_length, relative_values
from torchfv.values.control_variates.equation import Equation, cycle_reward
from torchfv.values.control_variates.records import Scheme
from torchfv.values.control_variates.sequence import Refinement

if TYPE_CHECKING:
    from torchfv.engine.interface import Engine
    from torchfv.features.factory import BasisSpec
    from torchfv.results import Estimate
    from torchfv.runtime import Runtime, State

MAX_STATES = 20_000
"""Every round starts trajectories from each state, so with more of them coupled copies are cheaper."""
REL_ERROR = 1e-5
"""Of the values, whose differences are much smaller than they are."""
_EVENTS = 1e8
"""About what coupled copies take in an update; control variates that need more have lost their advantage."""


@dataclass(frozen=True)
class NetworkControlVariates:
    """Prices decisions by the relative values of the policy's jump chain, which it has to list.

    Args:
        features: a basis to project the values on, in place of smoothing them.
        trajectories: from each state in a round; 8, or 32 with `features`.
        rounds: how many to run; by default until the values have five digits, or 4 with `features`.
    """

    features: BasisSpec | None = None
    trajectories: int | None = None
    rounds: int | None = None

    def __post_init__(self) -> None:
        for key, least in (("trajectories", 2), ("rounds", 1)):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, check_integer(f"critic.{key}", getattr(self, key), least, 1e12))

    def differences(
        self, engine: Engine, runtime: Runtime, estimate: Estimate, decisions: Decisions, memory: State
    ) -> Differences:
        if engine.model is None:
            raise InputError(
                "critic: control_variates needs one-step expectations, which a black-box simulator does not "
                "give; use critic=coupling"
            )
        model, buffer = engine.model, estimate.buffer
        branches, seen = Branches.of(engine, decisions), buffer.states.numpy().T
        outputs = partial(acceptance, engine.policy, width=len(model.choices))
        reach = _closure(
            model, np.hstack([model.initial[:, None], seen, branches.left, branches.right]), outputs
        )
        step, durations = _jump_chain(model, reach, outputs(reach.states))
        visits = np.bincount(reach.index(seen), buffer.visits.numpy(), len(durations)).astype(float)
        values, errors = self._relative_values(step, durations, _anchor(step, visits), runtime)
        if np.isnan(values).any():  # the budget ran out
            return Differences(torch.zeros(len(decisions)).double(), unmet=1.0)
        left, right = reach.index(branches.left), reach.index(branches.right)
        gaps = branches.differences(values[left] - values[right])
        return Differences(
            torch.from_numpy(gaps), torch.from_numpy(branches.errors(np.hypot(errors[left], errors[right])))
        )

    def _relative_values(self, step: Equation, durations: Floats, anchor: int, runtime: Runtime) -> Floats:
        """`[2, state]`: the values and their standard errors."""
        cycle = cycle_reward(step, anchor)
        starts = np.arange(len(cycle.leak))
        if self.features is None:
            plan = Scheme(starts, self.trajectories or 8, self.rounds, smoothing=True, stops_early=True)
        else:
            operator = projection(cycle.coordinates, starts, self.features, np.ones(len(starts)))
            plan = Scheme(starts, self.trajectories or 32, self.rounds or 4, value=operator)
        cost, time = (
            Refinement(equation, plan, runtime) for equation in (cycle, cycle_length(cycle, durations))
        )
        while cost.step(REL_ERROR) | time.step(REL_ERROR):
            pass
        solution = relative_values(cost.conclude(REL_ERROR), time.conclude(REL_ERROR), anchor)
        if np.isnan(solution.half_widths).any():
            if not runtime.exhausted:
                raise InputError(
                    "critic: the network mixes too slowly for control_variates; use critic=coupling"
                )
            return np.full((2, len(durations)), np.nan)
        return np.stack([solution.estimates[:, 0], solution.half_widths[:, 0] / 2])


@dataclass(frozen=True)
class ListingOrCoupling:
    """Control variates, whose differences have next to no noise, and coupled copies wherever those fail."""

    def differences(
        self, engine: Engine, runtime: Runtime, estimate: Estimate, decisions: Decisions, memory: State
    ) -> Differences:
        with suppress(InputError), runtime.budget(max_events=runtime.events + _EVENTS):
            found = NetworkControlVariates().differences(engine, runtime, estimate, decisions, memory)
            if not runtime.exhausted:
                return found
        return Coupling().differences(engine, runtime, estimate, decisions, memory)


def _closure(model: Model, seeds: Floats, outputs: Outputs) -> StateSet:
    """List all that the policy reaches from `seeds`, up to twice their range so that the list is finite."""
    ceiling = 2 * np.abs(seeds).max(1, keepdims=True) + 10
    reach = explore(
        model,
        MAX_STATES,
        outputs,
        starts=np.unique(seeds, axis=1),
        keep=lambda states: (abs(states) <= ceiling).all(0),
    )
    if not reach.complete:
        raise InputError(
            f"critic: control_variates lists the network's states, and there are over {MAX_STATES:,}; "
            "use critic=coupling"
        )
    return reach


def _jump_chain(model: Model, reach: StateSet, outputs: Floats) -> tuple[Equation, Floats]:
    """Return the chain of jumps with the cost of each stay, and the mean length of each stay."""
    rates, size = model.rates(reach.states, outputs), reach.states.shape[1]
    edges = np.array(reach.edges(model, rates > 0))
    moves, sources, targets = edges[:, edges[2] >= 0]
    flows = sparse.csr_array((rates[moves, sources], (sources, targets)), shape=(size, size))
    flows += sparse.diags_array(1.0 * (flows.sum(1) == 0))  # a state with no way out jumps to itself
    durations = 1 / flows.sum(1)
    jumps = sparse.csr_array(sparse.diags_array(durations) @ flows)
    costs = model.costs(reach.states, outputs) * durations
    return Equation(
        jumps, np.zeros((jumps.nnz, 0)), np.zeros(size), costs[:, None], reach.states.T
    ), durations


def _anchor(step: Equation, visits: Floats) -> int:
    """The most visited of the states to which the chain is sure to return."""
    sources, targets = step.moves.nonzero()
    first, *others = closed_classes(sources, targets, len(visits))
    if others:
        raise InputError("critic: under this policy the network has no one steady state; use critic=coupling")
    recurrent = sparse.csgraph.breadth_first_order(step.moves, first, return_predecessors=False)
    return int(recurrent[visits[recurrent].argmax()])
