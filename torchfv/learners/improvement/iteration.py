"""The steps of the policy-improvement learner."""

from __future__ import annotations

import copy
import math
import statistics
from typing import Any

import numpy as np
import torch
from torch import nn

from torchfv.arrays import Floats
from torchfv.critics import REJECT, Critic, Decisions
from torchfv.critics.branches import Branches
from torchfv.critics.rarity import Rarity
from torchfv.engine.interface import Engine
from torchfv.errors import InputError
from torchfv.learners.decision_points import DecisionPoints, Draw, ask, by_level, draw, normalised
from torchfv.learners.fit import Fitter
from torchfv.learners.improvement.advantages import AdvantageTable
from torchfv.learners.improvement.loss import CrossEntropy
from torchfv.learners.loop import Updater
from torchfv.model.simulator import observe
from torchfv.policies.greedy import Greedy
from torchfv.policies.logits import logits
from torchfv.policies.threshold import Threshold
from torchfv.results import Estimate, Interval
from torchfv.runtime import Runtime

_LEAST_UPDATES = 24
"""By then the samples have grown tenfold. Before that, calm may only mean that a rare cost went unseen."""
_MOST_UPDATES = {True: 48, False: 32}
"""On a fast engine and on a slow one."""
_PATIENCE = 10
"""The calm updates in a row that end learning; a few can come by chance."""
_CALM = 0.005
"""An update is calm if the decisions that it reversed are worth less than this share of the cost."""
_EVENTS = {True: 5e5, False: 1.5e5}
"""The critic's events for each of the policy's outputs in the first update."""
_GROWTH, _GROWING_UPDATES = 1.1, 40
"""The decisions that stay in doubt are ever closer calls, so the samples grow, up to 45 times."""
_DECISIONS = 8192
"""About the most decisions that one update prices."""
_FIT_STEPS = 100
"""The edge between accepting and rejecting is sharp, and takes a close fit."""
_TABLE = "evidence"
"""The key under which checkpoints hold the advantage table."""
_LARGEST = 3.0
"""A difference that is surely larger than this many units has no more say for that."""


class Iteration(Updater):
    """Simulates the greedy policy, prices the decisions that are in doubt, and fits the module to them."""

    def __init__(
        self,
        system: Any,
        policy: nn.Module,
        runtime: Runtime,
        updates: int | None,
        effort: float,
        optimiser: Any,
    ) -> None:
        if isinstance(policy, Threshold):
            raise InputError("learner: improvement cannot fit a threshold; use learner=policy_gradient")
        super().__init__(system, policy)
        self._updates, self._effort = updates, effort
        self._fitter = Fitter(system, policy, self.parameters, optimiser, _FIT_STEPS, runtime)
        self.state |= {
            "calm": 0,
            "compiled": True,
            _TABLE: vars(AdvantageTable.empty(self.shape.inputs)),
            "events_per_sample": 1000.0,
            "cost": 1.0,
            "kept": None,
            "bounds": [],
        }

    @property
    def acting(self) -> nn.Module:
        """At first the module itself, whose random choices explore; after that its greedy form."""
        return Greedy(self.policy, self.shape) if self.state["updates"] else self.policy

    @property
    def done(self) -> float:
        updates = self.state["updates"]
        if self._updates:
            return updates / self._updates
        settled = min(updates / _LEAST_UPDATES, self.state["calm"] / _PATIENCE)
        return max(updates / _MOST_UPDATES[self.state["compiled"]], settled)

    def update(
        self, engine: Engine, estimate: Estimate, critic: Critic, runtime: Runtime
    ) -> dict[str, float]:
        state = self.state
        if state["updates"]:
            self._keep_unless_worse(estimate.cost_rate)
        state["updates"], state["compiled"] = state["updates"] + 1, engine.fast
        if not len(estimate.buffer):
            return {}
        points = DecisionPoints.of(engine, estimate.buffer, runtime.rng)
        margins = self._margins(points)
        drawn = self._choose(engine, points, margins, runtime)
        values, errors = self._price(engine, estimate, critic, runtime, drawn.decisions)
        units = self._units(engine, estimate, points, drawn.decisions)
        limits = _LARGEST + 3 * errors / units
        table = self._record(drawn.decisions, (values / units).clip(-limits, limits), runtime.rng)
        figures = self._fitter.fit(CrossEntropy(self.policy, self.shape, table)) if len(table) else {}
        reversed_ = ((margins >= 0) != (self._margins(points) >= 0))[drawn.place]
        worth = (points.flows[drawn.place] / drawn.chances * np.abs(values)) @ reversed_
        state["calm"] = 0 if worth > _CALM * abs(estimate.cost_rate.value) else state["calm"] + 1
        return figures

    def finish(self) -> nn.Module:
        """The greedy form of the last policy that was seen to do well; the newest fit has not been tried."""
        if self.state["kept"] is not None:
            self.policy.load_state_dict(self.state["kept"])
        return Greedy(self.policy, self.shape)

    def doubts(self) -> list[str]:
        if len(AdvantageTable(**self.state[_TABLE])):
            return []
        return ["No decision was seen to change the cost, so nothing was learned; raise learner.effort."]

    def _keep_unless_worse(self, cost: Interval) -> None:
        """Compare with the median of recent policies: a single rough estimate can be far too low."""
        bounds = self.state["bounds"]
        usual = statistics.median(bounds) if bounds else math.inf
        if math.isinf(usual) or cost.value <= usual + 0.05 * abs(usual):
            self.state["kept"] = copy.deepcopy(dict(self.policy.state_dict()))
        self.state["bounds"] = [*bounds[-4:], cost.high if math.isfinite(cost.high) else math.inf]

    @torch.no_grad()
    def _margins(self, points: DecisionPoints) -> Floats:
        """`[choice, particle]`: the log odds of each choice against its alternative."""
        scores = logits(self.policy, self.shape, points.observations).numpy().T
        return scores - np.where(points.against == REJECT, 0, np.take_along_axis(scores, points.against, 0))

    def _choose(self, engine: Engine, points: DecisionPoints, margins: Floats, runtime: Runtime) -> Draw:
        """Spend samples where the policy is unsure, however rare the state, and where it often rejects."""
        by_rarity = normalised(by_level(points.weights, points.levels) * points.rates)
        doubt = (by_rarity + normalised(np.sign(points.rates))) / (1 + (margins / 2) ** 2)
        shares = normalised(doubt)
        if not self.shape.exclusive:
            shares += 0.25 * normalised(np.where(margins < 0, points.flows, 0.0))
        shares = normalised(shares) * normalised(np.sqrt(doubt.sum(1)))[:, None]
        growth = _GROWTH ** min(self.state["updates"], _GROWING_UPDATES)
        events = self._effort * growth * _EVENTS[engine.fast] * self.shape.outputs
        samples = events / self.state["events_per_sample"]
        return draw(points, samples * shares, max(int(samples / _DECISIONS), 1), runtime.rng)

    def _price(
        self, engine: Engine, estimate: Estimate, critic: Critic, runtime: Runtime, decisions: Decisions
    ) -> tuple[Floats, Floats]:
        before = runtime.events
        values, errors, found = ask(critic, engine, runtime, estimate, decisions, self.state["critic"])
        if len(decisions):
            self.state["events_per_sample"] = max(
                (runtime.events - before) / int(decisions.samples.sum()), 10.0
            )
            self.state["unmet"] = found.unmet
        return values, errors

    def _record(self, decisions: Decisions, values: Floats, rng: np.random.Generator) -> AdvantageTable:
        newer = AdvantageTable.of(observe(self.system, decisions.states), decisions, values)
        # Early policies differ most from the last, so what was said of them fades fastest.
        decay = self.state["updates"] / (self.state["updates"] + 4)
        older = AdvantageTable(**self.state[_TABLE])
        if self.state["updates"] == 2 and values.any():
            # The first update priced admissions under the start's random rejections. A rejection learned from
            # that hides the states behind it, where nothing could correct it but one state after another.
            older = older.from_column(self.shape.controlled)
        table = older.joined(newer, decay, rng)
        self.state[_TABLE] = vars(table)
        return table

    def _units(
        self, engine: Engine, estimate: Estimate, points: DecisionPoints, decisions: Decisions
    ) -> Floats:
        """The size of a difference that is in doubt, which spans many orders of magnitude between states.

        That is the charge for a rejection. Without one, it is the difference that would double the cost if
        it were lost at every decision as rare as this one.
        """
        charges = np.abs(Branches.of(engine, decisions).charges)
        if charges.all():
            return charges
        cost = abs(estimate.cost_rate.value)
        if cost > 0:
            self.state["cost"] = cost
        rarity = Rarity(engine.system, estimate.buffer)(decisions.states.numpy().T)
        flows = points.flows.sum(1)[decisions.choices.numpy()]
        if self.shape.exclusive:
            flows = estimate.buffer.visits.sum().item()
        return np.where(charges > 0, charges, self.state["cost"] * np.exp(rarity) / flows)
