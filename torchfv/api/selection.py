"""The choice, on fresh samples, between the last policy of a training run and those that came before it."""

import copy
import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from torch import nn

from torchfv.api.estimate import run_estimate
from torchfv.api.stages import Prefixed, stage
from torchfv.engine.factory import make_engine
from torchfv.errors import InputError
from torchfv.estimators import ESTIMATORS, Estimator
from torchfv.learners.loop import LOOP, update_from
from torchfv.methods import build, offers
from torchfv.model.simulator import is_episodic, pays_rewards
from torchfv.policies.accept_all import AcceptAll
from torchfv.policies.greedy import thawed
from torchfv.policies.shape import Shape
from torchfv.results import Estimate, Interval
from torchfv.runtime import Runtime, State

RUN = "train"
"""The name under which a run saves what learning has left."""
RIVALS = {"start": "the one that it started from", "best": "the best one on the way"}
_ROUGH_ERROR = 0.1
"""Enough to tell a clearly cheaper policy, for a quarter of the events that 5% takes."""
_ROUGH_EVENTS = {True: 2e8, False: 3e7}
"""On a fast engine and on a slow one; a rough estimate may also take a tenth of what learning took."""
_EPISODE_EVENTS, _CHAIN_EVENTS = 3e5, 5e6
"""The same for plain runs: a first round of episodes, or a burn-in and a few rounds of chains."""


@dataclass(frozen=True)
class Selection:
    """Evaluates what learning has left, noting each stage in `state` so that a run can resume there."""

    system: Any
    estimator: Estimator
    rel_error: float
    runtime: Runtime
    state: State

    def choose(self, module: nn.Module, start: State) -> tuple[nn.Module, Estimate]:
        """Load `module` with the last policy, or a rival that is clearly cheaper, and return it evaluated."""
        state, shape = self.state, Shape.of(self.system)
        saved = {"start": start, "accept_all": None, "best": state.get("best")}
        for name in [name for name in saved if name not in state["baselines"]]:
            cost = Interval()
            if weights := saved[name]:
                cost = self._rough(name, thawed(copy.deepcopy(module), shape, weights))
            elif name == "accept_all" and not pays_rewards(self.system):
                cost = self._rough(name, AcceptAll(self.system))
            state["baselines"][name], state["mark"] = list(dataclasses.astuple(cost)), self.runtime.events
            self.runtime.save(RUN, state)
        if "kept" not in state:
            final = thawed(module, shape, state)
            with stage(self.runtime, "final", Prefixed(self.runtime, "final")):
                estimate = run_estimate(self.system, final, self.estimator, self.rel_error, self.runtime)
            rival = self._cheaper_than(estimate.cost_rate)
            if rival is None:
                return final, estimate
            state["kept"] = rival
            self.runtime.forget_all_but(RUN, LOOP)
            self.runtime.save(RUN, state)
        kept = thawed(module, shape, saved[state["kept"]] or {})
        with stage(self.runtime, "kept", Prefixed(self.runtime, "kept")):
            return kept, run_estimate(self.system, kept, self.estimator, self.rel_error, self.runtime)

    def _cheaper_than(self, cost: Interval) -> str | None:
        """The cheapest rival, if it is clearly cheaper.

        Without an interval, the last policy is judged by the last update, and failing that costs nothing.
        """
        last = [update_from(row).cost_rate for row in self.state["history"][-1:]]
        bounds = [bound for known in (cost, *last) for bound in (known.low, known.value)]
        least = next(filter(math.isfinite, bounds), 0.0)
        rivals = {name: Interval(*self.state["baselines"][name]) for name in RIVALS}
        cheaper = [name for name, rival in rivals.items() if rival.high < least]
        return min(cheaper, key=lambda name: rivals[name].value, default=None)

    def _rough(self, name: str, policy: nn.Module) -> Interval:
        """A rough cost rate, for a bounded number of events, since a baseline may well be unstable."""
        runtime, (estimator, events) = self.runtime, self._means(policy)
        with (
            stage(runtime, name, Prefixed(runtime, name)),
            runtime.budget(max_events=self.state["mark"] + events),
        ):
            if runtime.exhausted:
                return Interval()
            try:
                estimate = run_estimate(
                    self.system, policy, estimator, max(self.rel_error, _ROUGH_ERROR), runtime
                )
            except InputError:  # The estimator's options may suit only the policy that is being learned.
                return Interval()
            finally:
                runtime.forget_all_but(RUN, LOOP)
        # The interval of independent episodes holds even if it is wide, as it must be for a return near zero.
        holds = estimate.converged or (offers(estimator, "takes_episodes") and is_episodic(self.system))
        return estimate.cost_rate if holds else Interval()

    def _means(self, policy: nn.Module) -> tuple[Estimator, float]:
        """The estimator and the events for a rough estimate.

        Where a simulator pays rewards, plain runs will do. A policy whose reward they miss is no rival, and
        the ladder would spend longer on an untrained one than all of learning took.
        """
        history = [update_from(row) for row in self.state["history"]]
        share = 0.1 * sum(update.events for update in history)
        fast = make_engine(self.system, policy, self.runtime).fast
        earns = pays_rewards(self.system) or any(update.cost_rate.high < 0 for update in history)
        if earns and is_episodic(self.system):
            return build("estimator", ESTIMATORS, "cells"), max(_EPISODE_EVENTS, share)
        if earns and offers(self.estimator, "takes_episodes") and not fast:
            return build("estimator", ESTIMATORS, "mc"), max(_CHAIN_EVENTS, share)
        return self.estimator, max(_ROUGH_EVENTS[fast], share)
