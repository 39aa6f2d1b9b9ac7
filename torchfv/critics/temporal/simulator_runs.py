"""TD and REASA with linear features on a `RareEventSimulator` (Algorithm 2)."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from torchfv.critics.temporal import kernels
from torchfv.critics.temporal.probe import Probe
from torchfv.critics.temporal.rollouts import Rollouts
from torchfv.critics.temporal.runs import Check, Runs, with_bias
from torchfv.errors import InputError, check_integer
from torchfv.features import Basis, make_basis

if TYPE_CHECKING:
    from torchfv.critics.td import TD
    from torchfv.envs.rare import RareEventSimulator
    from torchfv.envs.table import Floats
    from torchfv.runtime import Runtime

CHECK_SHARE = 15
"""Events of the check for each one of learning; they come in wide batches and cost far less."""
PILOT_TRAJECTORIES = 32


class Position(NamedTuple):
    """Where the runs stand, and the steps `[1]` since their episode began."""

    states: Floats
    age: kernels.Indices


class SimulatorRuns(Runs):
    """Runs that each learn one sampling probability. The value reported is that of the initial state."""

    patience = 5e7
    approximates = True

    def __init__(self, simulator: RareEventSimulator, critic: TD, runtime: Runtime) -> None:
        if critic.tilts_every_transition:
            raise InputError("critic: asa needs the transition matrix of a MarkovChain; use reasa")
        self.probe = probe = Probe(simulator, runtime.rng)
        length = critic.episode_length or getattr(simulator, "episode_length", math.ceil(3 * probe.horizon))
        self.episode_length = check_integer("episode_length", length, 1)
        self.basis = self._basis(simulator, critic)
        super().__init__(critic, runtime, probe.discount, probe.horizon, self.basis.size + 1, cells=1)
        self.corrects = critic.correct
        self.states = [probe.initial.tolist()]
        self.first_round = self.episode_length * math.ceil(1000 / self.episode_length)
        self.events_per_step = critic.runs * (1 + CHECK_SHARE)
        self.position = Position(probe.begin(critic.runs), np.zeros(1, dtype=np.int64))
        self._compile()

    def advance(self, steps: int) -> None:
        self.probe.reseed()
        states, age = self.position
        before = with_bias(self._features(states))
        for _ in range(steps):
            if age[0] == self.episode_length:
                states[:], age[0] = self.probe.initial, 0
                before = with_bias(self._features(states))
                for run in range(self.critic.runs):
                    kernels.begin_episode(self.learner, run)
            true = self.probe.rare_probability(states)
            states[:], taken = self.probe.step(states, true, self._chances(true[:, None])[:, 0])
            after = with_bias(self._features(states))
            kernels.learn_steps(self.learner, self.split, self.rule, before, after, taken)
            before = after
            age += 1
        self.runtime.spend(self.critic.runs * steps)

    def values(self, weights: Floats) -> Floats:
        return self._values(self.probe.begin(1), weights.T).T

    def sampling_probabilities(self) -> Floats | None:
        # Any probability between 0 and 1 draws out what has been learned.
        return self._chances(np.full((self.critic.runs, 1), 0.5)) if self.rule.floor else None

    def check(self, weights: Floats, steps: int) -> Check:
        learned = self.sampling_probabilities()
        # Much above 1 - discount, the weights of a whole trajectory have no finite variance.
        chance = 0.0 if learned is None else min(learned.mean(), 1 / self.probe.horizon)
        rollouts = Rollouts(self.probe, self.runtime, lambda states: self._values(states, weights), chance)
        return rollouts.measure(CHECK_SHARE * self.critic.runs * steps)

    def _features(self, states: Floats) -> Floats:
        return self.basis(torch.from_numpy(states)).numpy(force=True)

    def _values(self, states: Floats, weights: Floats) -> Floats:
        return self._features(states) @ weights[:-1] + weights[-1]

    def _basis(self, simulator: RareEventSimulator, critic: TD) -> Basis:
        """Lay the basis over the box that a pilot with frequent rare events has covered."""
        spec = critic.features or getattr(simulator, "features", "scaled")
        states = self.probe.begin(PILOT_TRAJECTORIES)
        lower = upper = self.probe.initial
        self.probe.reseed()
        for _ in range(0 if callable(spec) else self.episode_length):
            true = self.probe.rare_probability(states)
            states = self.probe.step(states, true, min(1 / self.probe.horizon, 0.5))[0]
            lower, upper = np.minimum(lower, states.min(0)), np.maximum(upper, states.max(0))
            self.pilot_events += len(states)
        return make_basis(spec, lower, upper)

    def _compile(self) -> None:
        none, rows = np.zeros(0), with_bias(self._features(self.position.states))
        steps = kernels.Steps(none, none > 0, none, none)
        kernels.learn_steps(self.learner, self.split, self.rule, rows, rows, steps)
        kernels.begin_episode(self.learner, 0)
        self._chances(np.zeros((0, 1)))

    def _memory(self) -> list[NamedTuple]:
        return [self.learner, self.split, self.position]
