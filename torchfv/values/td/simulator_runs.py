"""TD and REASA with linear features on a `RareEventSimulator` (Algorithm 2)."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from torchfv.errors import InputError, check_integer
from torchfv.features import make_basis
from torchfv.values.td import kernels
from torchfv.values.td.probe import CheckedSimulator
from torchfv.values.td.rollouts import Rollouts
from torchfv.values.td.runs import Control, Runs, bias_for, compressed

if TYPE_CHECKING:
    from torchfv.arrays import Floats
    from torchfv.model.simulator import RareEventSimulator
    from torchfv.runtime import Runtime
    from torchfv.values.td.options import Options

CHECK_SHARE = 15
"""Events of the check for each one of learning; they come in wide batches and cost far less."""
PILOT_TRAJECTORIES, PILOT_TIMES = 32, 100
"""Some thousands of states, which is enough to lay the features out over their range."""


class Position(NamedTuple):
    """Where the runs stand, and the steps `[1]` since their episode began."""

    states: Floats
    age: kernels.Indices


class SimulatorRuns(Runs):
    """Runs that each learn one sampling probability. The value reported is that of the initial state."""

    patience = 5e7
    approximates = True

    def __init__(self, simulator: RareEventSimulator, critic: Options, runtime: Runtime) -> None:
        if critic.tilts_every_transition:
            raise InputError("critic: asa needs the transition matrix of a MarkovChain; use reasa")
        self.probe = probe = CheckedSimulator(simulator, runtime.rng)
        self.steady_chance = min(1 - probe.discount, 0.5)
        """At this chance of the rare event, a trajectory's growing weight just offsets its discount."""
        length = critic.episode_length or getattr(simulator, "episode_length", math.ceil(3 * probe.horizon))
        self.episode_length = check_integer("episode_length", length, 1)
        seen = self._pilot(int(min(self.episode_length, runtime.max_events / (4 * PILOT_TRAJECTORIES))))
        spec = getattr(simulator, "features", "scaled") if critic.features is None else critic.features
        self.basis = make_basis(spec, seen.min(0), seen.max(0))
        self.bias = bias_for(self._features(seen))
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
        before = self._rows(states)
        for _ in range(steps):
            if age[0] == self.episode_length:
                states[:], age[0] = self.probe.initial, 0
                before = self._rows(states)
                for run in range(self.critic.runs):
                    kernels.begin_episode(self.learner, run)
            true = self.probe.rare_probability(states)
            states[:], taken = self.probe.step(states, true, self._chances(true[:, None])[:, 0])
            after = self._rows(states)
            kernels.learn_steps(self.learner, self.split, self.rule, before, after, taken)
            before = after
            age += 1
        self.runtime.spend(self.critic.runs * steps)

    def values(self, weights: Floats) -> Floats:
        return self._values(self.probe.begin(1), weights.T).T

    def sampling_probabilities(self) -> Floats | None:
        # The least probability above 0 draws out what has been learned, and nothing of its own.
        return (
            self._chances(np.full((self.critic.runs, 1), np.finfo(float).tiny)) if self.rule.floor else None
        )

    def check(self, weights: Floats, steps: int) -> Control:
        chance = self.steady_chance if self.rule.floor else 0.0
        rollouts = Rollouts(self.probe, self.runtime, lambda states: self._values(states, weights), chance)
        return rollouts.measure(CHECK_SHARE * self.critic.runs * steps)

    def _features(self, states: Floats) -> Floats:
        return self.basis(torch.from_numpy(states)).numpy(force=True)

    def _rows(self, states: Floats) -> kernels.Rows:
        return compressed(self._features(states), self.bias)

    def _values(self, states: Floats, weights: Floats) -> Floats:
        return self._features(states) @ weights[:-1] + self.bias * weights[-1]

    def _pilot(self, steps: int) -> Floats:
        """Return the states at some times of an episode in which rare events are frequent."""
        self.probe.reseed()
        states = self.probe.begin(PILOT_TRAJECTORIES)
        kept = [states]
        for left in reversed(range(steps)):
            true = self.probe.rare_probability(states)
            states = self.probe.step(states, true, self.steady_chance)[0]
            if left % (1 + steps // PILOT_TIMES) == 0:
                kept.append(states)
        self.pilot_events = steps * PILOT_TRAJECTORIES
        return np.vstack(kept)

    def _compile(self) -> None:
        none, rows = np.zeros(0), self._rows(self.position.states)
        steps = kernels.Steps(none, none > 0, none, none)
        kernels.learn_steps(self.learner, self.split, self.rule, rows, rows, steps)
        kernels.begin_episode(self.learner, 0)
        self._chances(np.zeros((0, 1)))

    def _memory(self) -> list[NamedTuple]:
        return [self.learner, self.split, self.position]
