"""One update of the actor: pick states, ask the critic, and fit the module to a step of mirror descent."""

import math
from dataclasses import astuple
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfv import losses
from torchfv.arrays import Ints, unique_rows
from torchfv.critics import Critic
from torchfv.engine.factory import make_engine
from torchfv.engine.interface import Engine
from torchfv.estimators.cells.episodes import chain_cost, episode_cost
from torchfv.learners.decision_points import DecisionPoints, ask, by_level, normalised
from torchfv.learners.fit import Fitter
from torchfv.learners.loop import Updater
from torchfv.model.expressions.expression import ZERO
from torchfv.model.network import model_of
from torchfv.model.simulator import is_episodic
from torchfv.particles.partition import are_whole
from torchfv.policies.greedy import Greedy
from torchfv.policies.logits import logits
from torchfv.resampling import resample
from torchfv.results import Estimate, Interval
from torchfv.runtime import Runtime

_FLOOR = 1e-3
"""The least probability that a choice is steered to, so that a few updates can always bring it back."""
_STEP, _HOLDING_STEP = 2.0, 0.4
"""Particles reach rare states only under a policy that has moved far. Under holding costs the common states
matter, and their values are large and err afresh at each fit, so smaller steps average more fits."""
_FIT_STEPS = 25
"""The targets are near the present policy, and a closer fit would only learn the critic's noise."""
_DECAY = 1e-7
"""Just enough to keep the weights finite; a table of thousands of states gets little weight a row."""
_TRIAL_EPISODES, _TRIAL_CHAINS, _TRIAL_STEPS = 16, 64, 512
"""Enough to tell a policy that has collapsed from one that has not."""
_TRIAL_PERIOD = 4
"""Chains of that length take longer than all the rest of an update, so their figure stands for several."""


class Actor(Updater):
    """Has the options of `ActorCritic`."""

    def __init__(
        self,
        system: Any,
        policy: nn.Module,
        runtime: Runtime,
        updates: int,
        batch: int,
        step_size: float | None,
        optimiser: Any,
        search: int,
    ) -> None:
        super().__init__(system, policy)
        self._updates, self._batch, self._search = updates, batch, search
        holding = (model := model_of(system)) and model.holding_cost != ZERO
        self._step_size = step_size or (_HOLDING_STEP if holding else _STEP)
        self._fitter = Fitter(system, policy, self.parameters, optimiser, _FIT_STEPS, runtime, _DECAY)
        # `[decision, choice]`: the columns that compete. Past them come rejecting, and then a padding.
        shape = self.shape
        rivals = [[column, shape.outputs] for column in range(shape.controlled)]
        rivals += [list(range(group.start, group.stop)) for group in shape.groups]
        self._rivals = nn.utils.rnn.pad_sequence(list(map(torch.tensor, rivals)), True, shape.outputs + 1)
        self.state["idle"] = 0

    @property
    def done(self) -> float:
        return max(self.state["updates"] / self._updates, float(self.state["idle"] >= self._search))

    @property
    def _size(self) -> float:
        """Of the next step."""
        return self._step_size * min(1, 2.2 - 2 * self.done)

    def trial(self, engine: Engine, estimate: Estimate, runtime: Runtime) -> tuple[nn.Module, Interval]:
        """On a simulator, try the greedy form from the start: a single loop in it can cost all the reward."""
        if not (self.shape.exclusive and (self.state["updates"] or self.shape.bounds)):
            return super().trial(engine, estimate, runtime)
        greedy = self.finish()
        trying = make_engine(self.system, greedy, runtime)
        if is_episodic(self.system):
            return greedy, episode_cost(trying, _TRIAL_EPISODES, runtime)
        if self.state["updates"] % _TRIAL_PERIOD == 1 or "tried" not in self.state:
            self.state["tried"] = list(astuple(chain_cost(trying, _TRIAL_CHAINS, _TRIAL_STEPS, runtime)))
        return greedy, Interval(*self.state["tried"])

    def update(
        self, engine: Engine, estimate: Estimate, critic: Critic, runtime: Runtime
    ) -> dict[str, float]:
        self.state["idle"] += 1
        if not len(estimate.buffer):
            return {}
        points = DecisionPoints.of(engine, estimate.buffer, runtime.rng)
        return self._improve(points, engine, estimate, critic, runtime)

    def _improve(
        self, points: DecisionPoints, engine: Engine, estimate: Estimate, critic: Critic, runtime: Runtime
    ) -> dict[str, float]:
        """Ask the critic about some of the `points`, and take a step if any choice matters."""
        picked, counts = self._pick(points, runtime)
        columns, rows = np.nonzero(points.rates[:, picked])
        decisions = points.decisions(columns, picked[rows], counts[rows])
        values, _, found = ask(critic, engine, runtime, estimate, decisions, self.state["critic"])
        self.state["unmet"] = found.unmet
        self._note_particles(points, picked[rows], found.state_values)
        figures = {} if found.loss is None else {"value_loss": found.loss}
        if not values.any():
            return figures

        # `[state, column]`, for the choices that were compared and those that they were compared with.
        advantages = torch.full((len(picked), self.shape.outputs + 2), math.nan, dtype=torch.float64)
        against = decisions.against.where(decisions.against >= 0, self.shape.outputs)
        advantages[rows, against] = 0
        if self.shape.masked:  # A state may allow only one action.
            advantages[np.arange(len(picked)), points.against[0, picked]] = 0
        advantages[rows, columns] = torch.from_numpy(values * points.rates[columns, picked[rows]])
        figures |= self._step(
            points.observations[picked], advantages[:, self._rivals], torch.from_numpy(counts)
        )
        self.state["updates"], self.state["idle"] = self.state["updates"] + 1, 0
        return figures

    def finish(self) -> nn.Module:
        return Greedy(self.policy, self.shape)

    def doubts(self) -> list[str]:
        if self.state["updates"]:
            return []
        return ["No choice was seen to change the cost, so nothing was learned; raise estimator.particles."]

    def _pick(self, points: DecisionPoints, runtime: Runtime) -> tuple[Ints, Ints]:
        """Draw half of the batch evenly from the levels of rarity, and half from the distinct states."""
        shares = by_level(points.weights, points.levels) + 1 / len(points.weights)
        seen = points.observations.numpy()
        listed = len(unique_rows(seen)[0]) if self.shape.exclusive and are_whole(seen) else 0
        return np.unique(resample(shares, max(self._batch, 2 * listed), runtime.rng), return_counts=True)

    def _step(self, states: Tensor, advantages: Tensor, counts: Tensor) -> dict[str, float]:
        """Fit the policy to its next step, given `advantages` `[state, decision, choice]`, NaN if closed."""
        closed = advantages.isnan()
        posed = ~closed.all(2)
        weights, closed = counts[:, None].expand_as(posed)[posed].double(), closed[posed]
        ranks = _by_rank(advantages[posed])
        if self.shape.masked:  # The module does not see the mask, and learns to keep to it.
            ranks, closed = ranks.masked_fill(closed, 1.0), torch.zeros_like(closed)

        def log_probabilities() -> Tensor:
            scores = nn.functional.pad(logits(self.policy, self.shape, states), (0, 2))
            return scores[:, self._rivals][posed].masked_fill(closed, -math.inf).log_softmax(1)

        with torch.no_grad():
            before = log_probabilities()
        targets = losses.mirror_descent_targets(before, self._size * ranks, _FLOOR)
        figures = self._fitter.fit(lambda: losses.cross_entropy(log_probabilities(), targets, weights))
        return figures | {"entropy": losses.entropy(before, weights).item()}

    def _note_particles(self, points: DecisionPoints, asked: Ints, values: Tensor | None) -> None:
        asked, firsts = np.unique(asked, return_index=True)
        self.state["particles"] = {
            "states": points.observations[asked],
            "weights": torch.from_numpy(normalised(points.weights[asked])),
        } | ({} if values is None else {"values": values.detach()[firsts]})


def _by_rank(advantages: Tensor) -> Tensor:
    """Replace what each choice costs beyond the best of its row by its rank among all such gaps, up to 1.

    Gaps span many orders of magnitude between common and rare states, so no one step size suits them.
    """
    gaps = (advantages - advantages.nan_to_num(math.inf).amin(1, keepdim=True)).nan_to_num(0)
    seen = gaps[gaps > 0].sort().values
    return torch.searchsorted(seen, gaps, right=True) / len(seen)
