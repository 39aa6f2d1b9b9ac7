"""Learns the cheapest policy that meets some bounds, by a price for each: its Lagrange multiplier.

1. Let the learner go on from the last policy, on the system that also pays the prices.
2. Judge the policy on the system as it is.
3. Move the logarithm of each price towards where its figure meets its bound, by secants, and go back to 1.
4. Of the policies that met the bounds, return the cheapest that does so again on fresh samples.

A chance in an exponential tail falls about as its price rises, so the first step takes the two as inverse.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from torch import nn

from torchfv.api.bounded import NetworkBounds, SimulatorBounds
from torchfv.api.stages import Calling, Prefixed, observing, stage
from torchfv.arrays import Floats
from torchfv.critics import Critic
from torchfv.engine.factory import make_engine
from torchfv.estimators import Estimator
from torchfv.learners import Learner
from torchfv.learners.loop import LOOP, row_of
from torchfv.policies.greedy import frozen, thawed
from torchfv.policies.shape import Shape
from torchfv.results import Constraint, Estimate
from torchfv.runtime import Runtime, State

_SAVED = "constraints"
_MOST_TRIES = 12
_FIRST_SHARE = 0.1
"""Of the cost, which a bound is first worth. A tail that is ten factors of e deep makes it so."""
_FIRST_STEPS, _LONGEST_STEP, _SHORTEST_STEP = (0.5, 7.0), 14.0, 0.05
"""Of the logarithm of a price. The last is below what the noise of learning can tell."""
_GAP = 0.005
"""The search ends once no policy can be cheaper by more than this share, as far as the learner can tell."""
_MARGIN = 1.5
"""It aims so many times the wanted error below each bound, so that the top of a fresh interval is within."""
_TRY_SHARE = 1 / 2
"""Of the budget that is left, for learning under one set of prices, and then for judging. No try is begun
with less left than this share of what the others took on average."""


@dataclass
class PriceSearch:
    """Has the arguments of `run_train`. Its `state` holds the `tries`, and the prices of the next."""

    figures: NetworkBounds | SimulatorBounds
    module: nn.Module
    estimator: Estimator
    critic: Critic
    learner: Learner
    rel_error: float
    runtime: Runtime

    def __post_init__(self) -> None:
        self._bounds = np.array(list(self.figures.bounds.values()))
        self._aims = self._bounds / (1 + _MARGIN * self.rel_error)

    def run(self, calling: Calling, greedy: bool) -> tuple[nn.Module, Estimate, dict[str, Constraint], State]:
        """The final policy, its estimate, how it stands to the bounds, and the `state`."""
        runtime = self.runtime
        with stage(runtime, "learning", calling):
            self.state = state = runtime.restore(_SAVED) or self._start()
            while not state["tries"] or state["untried"] or not (self._settled() or self._spent()):
                if not state["untried"]:
                    self._learn(calling, greedy)
                self._judge()
                if calling.stopped:
                    break
        # Those that failed come last, the nearest first.
        tries = sorted(state["tries"], key=lambda one: (self._excess(one), one["cost"]))
        with observing(runtime, Prefixed(runtime, "final")), runtime.unsaved():
            runtime.forget_all_but()
            for one in [tries[0], *(one for one in tries[1:] if not self._excess(one))]:
                policy = self._policy(one)
                estimate, found = self.figures.judge(policy, self.estimator, self.rel_error, runtime)
                constraints = {
                    name: Constraint(bound, interval, float(price), bool(interval.high <= bound))
                    for (name, bound), interval, price in zip(
                        self.figures.bounds.items(), found, one["prices"], strict=True
                    )
                }
                if runtime.exhausted or all(each.met for each in constraints.values()):
                    break
        runtime.forget_all_but()
        cut = (
            []
            if self._settled()
            else ["A budget stopped the search for prices; raise max_seconds or max_events."]
        )
        warnings = [] if calling.stopped else cut or one["warnings"]
        return policy, estimate, constraints, state | {"particles": one["particles"], "warnings": warnings}

    def _start(self) -> State:
        """Price the bounds by a rough look at the policy that learning starts from."""
        engine = make_engine(self.figures.system, self.module, self.runtime)
        rough = self.estimator.sample(engine, self.runtime, {})
        cost = abs(np.nan_to_num(rough.cost_rate.value)) or 1.0
        return {
            "prices": _FIRST_SHARE * cost / self._bounds,
            "slopes": self.figures.slopes(self.module, rough.buffer),
            "steps": np.zeros(len(self._bounds)),
            "tries": [],
            "untried": None,
            "history": [],
        }

    def _learn(self, calling: Calling, greedy: bool) -> None:
        state, runtime = self.state, self.runtime
        runtime.forget_all_but(_SAVED, LOOP)
        if state["tries"]:
            self._policy(state["tries"][-1])
        prices = zip(self.figures.bounds, state["prices"].tolist(), strict=True)
        calling.go_on(len(state["history"]), {f"price/{name}": price for name, price in prices})
        with runtime.budget(*self._mark()):
            system = self.figures.priced(state["prices"], state["slopes"])
            learning = self.learner.learn(system, self.module, self.estimator, self.critic, runtime)
        runtime.forget_all_but(_SAVED)
        state["history"] += [row_of(update) for update in learning.history]
        state["untried"] = frozen(learning.policy) | {
            "particles": learning.particles,
            "warnings": list(learning.warnings),
        }
        state["untried"]["greedy"] &= greedy
        del state["mark"]

    def _judge(self) -> None:
        state, runtime = self.state, self.runtime
        policy = self._policy(state["untried"])
        with runtime.budget(*self._mark()), observing(runtime, Prefixed(runtime, "try")):
            estimate, found = self.figures.judge(policy, self.estimator, self.rel_error, runtime)
        runtime.forget_all_but(_SAVED)
        values, _, highs = np.array([astuple(one) for one in found]).T
        tried = {
            "prices": state["prices"],
            "cost": estimate.cost_rate.value,
            "values": values,
            "highs": highs,
        }
        state["tries"].append(state["untried"] | tried)
        if len(estimate.buffer):
            state["slopes"] = self.figures.slopes(policy, estimate.buffer)
        state["steps"] = _secant(*map(self._misses, state["tries"][-2:][::-1]), steps=state["steps"])
        state.update(prices=state["prices"] * np.exp(state["steps"]), untried=None)
        del state["mark"]
        scalars = {
            f"targets/{name}": value for name, value in zip(self.figures.bounds, values.tolist(), strict=True)
        }
        runtime.observer.progress(
            "constraints", len(state["tries"]), float(self._settled()), {"cost": tried["cost"], **scalars}
        )

    def _mark(self) -> list[float]:
        """Save the state, with the budgets by which the next part must end."""
        runtime = self.runtime
        ends = (runtime.max_seconds, runtime.seconds_left), (runtime.max_events, runtime.events_left)
        self.state.setdefault(
            "mark", [end - (1 - _TRY_SHARE) * left if left < math.inf else end for end, left in ends]
        )
        runtime.save(_SAVED, self.state)
        return self.state["mark"]

    def _spent(self) -> bool:
        runtime = self.runtime
        ends, lefts = (runtime.max_seconds, runtime.max_events), (runtime.seconds_left, runtime.events_left)
        share = _TRY_SHARE / len(self.state["tries"])
        return any(
            left < math.inf and left <= share * (end - left) for end, left in zip(ends, lefts, strict=True)
        )

    def _policy(self, saved: Mapping[str, Any]) -> nn.Module:
        return thawed(self.module, Shape.of(self.figures.system), dict(saved))

    def _misses(self, tried: State) -> Floats:
        """The logarithms of the figures over their aims. One that was never seen counts as far below."""
        return np.log(np.nan_to_num(tried["values"] / self._aims).clip(math.exp(-_FIRST_STEPS[1]), 1e300))

    def _excess(self, tried: State) -> float:
        """Zero if the bounds were met, and otherwise larger the further they were from it."""
        met = (tried["highs"] <= self._bounds).all() and math.isfinite(tried["cost"])
        return 0.0 if met else 1 + float(self._misses(tried).clip(0).sum())

    def _settled(self) -> bool:
        """By weak duality, no policy that meets the aims costs less than the least priced cost."""
        tries = self.state["tries"]
        if len(tries) >= _MOST_TRIES or not (
            costs := [one["cost"] for one in tries if not self._excess(one)]
        ):
            return len(tries) >= _MOST_TRIES
        known = [one for one in tries if np.isfinite([one["cost"], *one["values"]]).all()]
        floor = max(
            min(one["cost"] + own["prices"] @ (one["values"] - self._aims) for one in known) for own in known
        )
        close = min(costs) - floor <= _GAP * abs(min(costs))
        return bool(close or (np.abs(self.state["steps"]) < _SHORTEST_STEP).all())


def _secant(misses: Floats, before: Floats | None = None, *, steps: Floats) -> Floats:
    """The next steps of the log prices, given the `misses` now and `before` the last `steps`.

    A figure moves in jumps, so a step is kept near the last: within it after a turn, and else up to twice it.
    """
    signs = np.where(misses > 0, 1.0, -1.0)
    if before is None:
        return signs * np.abs(misses).clip(*_FIRST_STEPS)
    turned, progress = signs * steps < 0, (before - misses) * np.sign(steps)
    shares = np.abs(misses) / progress.clip(1e-9)
    shares = np.where(turned, shares.clip(0.25, 0.75), shares.clip(0.5, 2))
    return signs * np.minimum(np.abs(steps) * shares, _LONGEST_STEP)
