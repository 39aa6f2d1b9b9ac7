"""Keeps the latest states, fits the value function on them, and reads the differences off it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfv.arrays import Ints, unique_rows
from torchfv.critics import Decisions, Differences
from torchfv.critics.fitted.least_squares import fit_linear
from torchfv.critics.fitted.neighbours import Neighbours, fit_neighbours
from torchfv.critics.fitted.problem import ROUNDING, Fit, Problem
from torchfv.critics.fitted.regression import fit_module, regress_linear
from torchfv.critics.lookahead import lookahead
from torchfv.critics.outcomes import Outcomes
from torchfv.engine.interface import Engine
from torchfv.features.factory import BasisSpec, make_basis
from torchfv.losses import level_weights, value_loss
from torchfv.model.model import Model
from torchfv.model.simulator import is_episodic, observe, time_limit
from torchfv.particles.buffer import ParticleBuffer
from torchfv.particles.partition import are_whole
from torchfv.policies.call import probabilities
from torchfv.policies.continuous import likeness
from torchfv.policies.shape import Shape
from torchfv.resampling import resample
from torchfv.runtime import Runtime, State

_HORIZON = 1000
"""The steps over which an episodic task with no time limit is discounted."""
_MOST_NEIGHBOURLY = 8
"""With more coordinates than this, the nearest states are too far apart to tell actions apart unsmoothed."""
_TURNOVER = 16
"""A network's kept states come from this many updates, so that the values hold under recent policies too."""
_JITTER = 2
"""Its states are moved by up to so many random events, towards those where another choice would lead."""
_SAMPLES_A_STATE, _MOST_ROWS = 32, 2**18
"""With fewer samples of each state, a table often lacks the one step that leads on."""


def default_capacity(engine: Engine) -> int:
    """A network's least-squares fit needs some fifty states for each of its features to stay steady."""
    return 2**15 if engine.model else 2**14


@dataclass(frozen=True)
class Replay:
    """One call of `Fitted`, with its options."""

    engine: Engine
    runtime: Runtime
    memory: State
    value: Any
    features: BasisSpec | None
    discount: float | None
    capacity: int

    def differences(self, buffer: ParticleBuffer, decisions: Decisions) -> Differences:
        if self.engine.model:
            return self._on_network(self.engine.model, buffer, decisions)
        if decisions.choices.ndim > 1:
            return self._on_candidates(decisions)
        return self._on_simulator(buffer, decisions)

    def _on_network(self, model: Model, buffer: ParticleBuffer, decisions: Decisions) -> Differences:
        """The rates are known, so only the states are kept, and each step is taken in expectation."""
        fresh = self._draw(buffer.weights, buffer, self.capacity // _TURNOVER).numpy().T
        for _ in range(_JITTER):
            possible = model.possible(fresh)
            moves = (possible * self.runtime.rng.random(possible.shape)).argmax(0)
            moving = possible.any(0) & (self.runtime.rng.random(len(moves)) < 0.5)
            fresh[:, moving] = model.after(fresh[:, moving], moves[moving])
        kept = np.vstack([fresh.T, self.memory.get("states", fresh.T[:0])])[: self.capacity]
        self.memory["states"] = kept
        states, places = unique_rows(kept)
        outcomes = Outcomes.of_network(model, self.engine.policy, torch.from_numpy(states))
        weights = torch.from_numpy(np.bincount(places)) / outcomes.durations[:, 0]
        fit = self._fit(outcomes, weights)
        found = lookahead(self.engine, self.runtime, decisions, fit.value, discount=fit.discount)
        with torch.no_grad():
            some = slice(None, None, math.ceil(len(outcomes) / 512))
            return replace(found, loss=fit.loss(outcomes[some], weights[some]).item())

    def _on_simulator(self, buffer: ParticleBuffer, decisions: Decisions) -> Differences:
        """Try every action in the states that are asked about, and in some of the buffer's.

        Such samples hold under any policy, so they are kept, and all those of one state are averaged.
        """
        system = self.engine.system
        distinct, places = unique_rows(decisions.states.numpy())
        samples = np.zeros(len(distinct))
        np.maximum.at(samples, places, decisions.samples.numpy())
        seen = observe(system, decisions.states).numpy()
        listed = len(unique_rows(seen)[0]) if are_whole(seen) else 0
        room = max(self.capacity, min(_SAMPLES_A_STATE * listed, _MOST_ROWS))
        repeats = np.ceil(samples * min(1, room / 4 / samples.sum())).astype(np.int64)
        asked = torch.from_numpy(distinct.repeat(repeats, 0))
        states = torch.cat([asked, self._draw(buffer.visits, buffer, self.capacity // 32)])
        outcomes = self._remember(Outcomes.of_simulator(self.engine, self.runtime.seeds(1)[0], states), room)
        fit = self._fit(outcomes, torch.ones(len(outcomes), dtype=torch.float64))

        return _read_off(fit, outcomes, (repeats.cumsum() - 1)[places], decisions)

    def _on_candidates(self, decisions: Decisions) -> Differences:
        """Try the continuous actions that are asked about. Those nearest to a later policy's stand for it."""
        seed, candidates = self.runtime.seeds(1)[0], decisions.choices
        fresh = Outcomes.of_simulator(self.engine, seed, decisions.states, candidates)
        kept = torch.cat([candidates, self.memory.get("actions", candidates[:0])])
        self.memory["actions"] = kept[: max(self.capacity, len(fresh))]
        outcomes = self._remember(fresh, self.capacity)
        fit = self._fit(outcomes, torch.ones(len(outcomes), dtype=torch.float64))
        with torch.no_grad():
            found, values = fit.action_values(fresh), fit.value(fresh.states)
        gaps = found - found.gather(1, decisions.against[:, None])
        loss = value_loss(fresh.mean(found) - values, decisions.samples).item()
        return Differences(gaps.masked_fill(gaps.abs() <= ROUNDING * found.abs(), 0), None, 0.0, values, loss)

    def _draw(self, weights: Tensor, buffer: ParticleBuffer, count: int) -> Tensor:
        """States of the buffer: half of them by their `weights`, and half evenly from the levels."""
        if not len(buffer):
            return buffer.states
        shares = weights / weights.sum() + level_weights(weights, buffer.levels)
        return buffer.states[resample(shares.numpy(), count, self.runtime.rng)]

    def _remember(self, fresh: Outcomes, room: int) -> Outcomes:
        """Put `fresh` before the earlier outcomes, and give them all the present policy's chances."""
        earlier, size = self.memory.get("outcomes", vars(fresh[:0])), max(room, len(fresh))
        kept = {name: torch.cat([tensor, earlier[name]])[:size] for name, tensor in vars(fresh).items()}
        with torch.no_grad():
            policy, states, actions = self.engine.policy, kept["states"], self.memory.get("actions")
            kept["chances"] = (
                probabilities(policy, states)
                if actions is None
                else likeness(policy, Shape.of(self.engine.system), states, actions)
            )
        self.memory["outcomes"] = kept
        return Outcomes(**kept)

    def _fit(self, outcomes: Outcomes, weights: Tensor) -> Fit:
        system, memory = self.engine.system, self.memory.setdefault("value", {})
        own = 1 - 1 / max(time_limit(system) or _HORIZON, 100) if is_episodic(system) else None
        discount = self.discount or own
        problem = Problem(outcomes, weights / weights.sum(), discount or 1.0, average=discount is None)
        kind = self.value
        if kind == "auto" and (self.features is not None or self.engine.model):
            kind = "linear"
        elif kind == "auto":
            kind = "neighbours" if outcomes.states.shape[1] <= _MOST_NEIGHBOURLY else "mlp"
        if kind == "neighbours":
            return fit_neighbours(problem, memory)
        if kind == "linear":
            lower, upper = outcomes.states.aminmax(dim=0)
            basis = make_basis(self.features or "smooth", lower.numpy(), upper.numpy())
            return fit_linear(basis, problem) if self.engine.model else regress_linear(basis, problem, memory)
        return fit_module(None if kind == "mlp" else kind, problem, self.runtime, memory)


@torch.no_grad()
def _read_off(fit: Fit, outcomes: Outcomes, asked: Ints, decisions: Decisions) -> Differences:
    """Average the action values over all the rows that share an observation with the rows `asked`."""
    owners = torch.from_numpy(unique_rows(outcomes.states.numpy())[1])
    wanted = owners[asked]
    rows = torch.isin(owners, wanted)
    counts, found = torch.bincount(owners), fit.action_values(outcomes[rows])
    sums = found.new_zeros(len(counts), found.shape[1]).index_add_(0, owners[rows], found)
    means, values = sums[wanted] / counts[wanted, None], fit.value(outcomes.states[asked])
    residuals = outcomes[torch.from_numpy(asked)].mean(means) - values
    chosen, other = (
        means.gather(1, columns[:, None])[:, 0] for columns in (decisions.choices, decisions.against)
    )
    # A gap within the error of the fit says nothing, and acting on it would bar the way to a far reward.
    noise = 0.0 if isinstance(fit.value, Neighbours) else (residuals - residuals.median()).abs().median()
    gaps = (chosen - other).masked_fill((chosen - other).abs() <= ROUNDING * other.abs() + noise, 0)
    return Differences(gaps, state_values=values, loss=value_loss(residuals, decisions.samples).item())
