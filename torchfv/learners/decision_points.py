"""The decisions that come up in the states of a buffer, and the choice of those to ask a critic about."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from torchfv.arrays import Floats, Ints
from torchfv.critics import REJECT, Critic, Decisions, Differences
from torchfv.critics.branches import Contrast
from torchfv.engine.interface import Engine
from torchfv.errors import InputError
from torchfv.losses import level_weights
from torchfv.model.model import Model
from torchfv.model.simulator import action_mask, observe
from torchfv.particles.buffer import ParticleBuffer
from torchfv.policies.call import acceptance, action_chances
from torchfv.policies.shape import Shape
from torchfv.resampling import thin
from torchfv.results import Estimate
from torchfv.runtime import Runtime, State

MAX_STATES = 2**15
"""Larger buffers are thinned at random, which bounds the memory of a pass through the policy."""


@dataclass(frozen=True)
class DecisionPoints:
    """The states of a buffer, and how often each column of the policy is weighed against another in them.

    Attributes:
        states: `[counter, particle]`.
        observations: `[particle, observation]`, the same as the policy sees them.
        weights: `[particle]`, the share of the time, or in a simulator of the steps.
        levels: `[particle]`.
        rates: `[column, particle]`, decisions per unit of weight and time; zero where there is no choice.
        against: `[column, particle]`, the likeliest action or open option, or `REJECT`.
    """

    states: Floats
    observations: torch.Tensor
    weights: Floats
    levels: Ints
    rates: Floats
    against: Ints

    @classmethod
    def of(cls, engine: Engine, buffer: ParticleBuffer, rng: np.random.Generator) -> DecisionPoints:
        system, pace = engine.system, buffer.visits.sum().item()
        weights = buffer.weights.numpy() if engine.model else buffer.visits.numpy() / pace
        states, levels = buffer.states, buffer.levels.numpy()
        if len(buffer) > MAX_STATES:
            kept, chances = thin(by_level(weights, levels), MAX_STATES, rng)
            states, weights, levels = states[kept], weights[kept] / chances, levels[kept]
        observations, columns = observe(system, states), states.numpy().T
        shape = Shape.of(system)
        if engine.model:
            rates, against = _in_network(
                engine.model, columns, acceptance(engine.policy, columns, shape.outputs)
            )
        elif shape.bounds:
            rates, against = np.full((1, len(states)), pace), np.zeros((1, len(states)), np.int64)
        else:
            outputs = action_chances(system, engine.policy, states).numpy().T
            against = np.broadcast_to(outputs.argmax(0), outputs.shape)
            rates = pace * (np.arange(len(outputs))[:, None] != against)
            rates *= action_mask(system, states).numpy().T if shape.masked else 1.0
        return cls(columns, observations, weights, levels, rates, against)

    @property
    def flows(self) -> Floats:
        """`[column, particle]`: decisions per unit time."""
        return self.rates * self.weights

    def decisions(self, choices: Ints, particles: Ints, samples: Ints) -> Decisions:
        """The question of what each of `choices` is worth in the state of its particle."""
        parts = self.states.T[particles], choices, self.against[choices, particles], samples
        return Decisions(*map(torch.from_numpy, parts))


def _in_network(model: Model, states: Floats, outputs: Floats) -> tuple[Floats, Ints]:
    """The `rates` and the `against` of a network's decision points."""
    shares, open_ = model.choices.shares(states, outputs), model.choices.open(states)
    rates, against = np.zeros(outputs.shape), np.full(outputs.shape, REJECT)
    for columns in model.choices.decisions.values():
        against[columns] = columns.start + shares[columns].argmax(0)
    for column, rivals in enumerate(against):
        posed = open_[column] & (rivals != column)
        choices = np.full(posed.sum(), column)
        rates[column, posed] = Contrast.of(
            model, states[:, posed], shares[:, posed], choices, rivals[posed]
        ).rates
    return rates, against


@dataclass(frozen=True)
class Draw:
    """A random subset of the decision points.

    Attributes:
        decisions: what to ask.
        place: the column and the particle of each decision.
        chances: `[decision]`, the probability with which it was drawn.
    """

    decisions: Decisions
    place: tuple[Ints, Ints]
    chances: Floats


def draw(points: DecisionPoints, samples: Floats, least: int, rng: np.random.Generator) -> Draw:
    """Give each decision `samples[column, particle]` samples on average, and a drawn one at least `least`."""
    chances = np.minimum(samples / least, 1)
    choices, particles = np.nonzero(rng.random(samples.shape) < chances)
    counts = np.maximum(np.rint(samples[choices, particles]), least).astype(np.int64)
    return Draw(
        points.decisions(choices, particles, counts), (choices, particles), chances[choices, particles]
    )


def ask(
    critic: Critic, engine: Engine, runtime: Runtime, estimate: Estimate, decisions: Decisions, memory: State
) -> tuple[Floats, Floats, Differences]:
    """Put `decisions` to the critic and check its answer; return the values, their errors, and the answer."""
    found = Differences(decisions.states.new_zeros(0))
    if len(decisions):
        found = critic.differences(engine, runtime, estimate, decisions, memory)
    shape = tuple(decisions.choices.shape[:2])
    if not isinstance(found, Differences) or np.shape(found.values) != shape:
        raise InputError(f"critic: must return torchfv.Differences with values of shape {list(shape)}")
    values, errors = (
        torch.as_tensor(part).detach().cpu().double().numpy()
        for part in (found.values, np.zeros(len(decisions)) if found.errors is None else found.errors)
    )
    if np.isnan(values).any():
        raise InputError("critic: returned a difference that is not a number")
    return values, errors, found


def by_level(weights: Floats, levels: Ints) -> Floats:
    """`level_weights` on arrays."""
    return level_weights(torch.from_numpy(weights), torch.from_numpy(levels)).numpy()


def normalised(values: Floats) -> Floats:
    """Scale each row to sum to 1, unless it is all zero."""
    totals = values.sum(-1, keepdims=True)
    return np.divide(values, totals, out=np.zeros(values.shape), where=totals > 0)
