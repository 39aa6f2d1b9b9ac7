"""Measures the value of a simulator's initial state on fresh trajectories, by importance sampling."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from torchfv.values.td.runs import Control

if TYPE_CHECKING:
    from torchfv.arrays import Floats
    from torchfv.runtime import Runtime
    from torchfv.values.td.kernels import Steps
    from torchfv.values.td.probe import CheckedSimulator

HORIZONS = 12
"""A trajectory is this many times 1 / (1 - discount) long, which leaves a weight of 6e-6 beyond its end."""
BATCH = 2048
"""Enough trajectories side by side to hide the cost of a call."""
FEWEST, ENOUGH_EVENTS = 64, 30
"""With fewer trajectories, or fewer rare events, their mean is too far from normal for an interval."""
DECADES = 325
"""From 1 down to the least positive float."""


class Rollouts:
    """Trajectories on which the rare event has the probability `chance`, or its own where that is larger.

    The learned values, `value`, only serve as a control variate, so no error in them biases the result.
    """

    def __init__(
        self, probe: CheckedSimulator, runtime: Runtime, value: Callable[[Floats], Floats], chance: float
    ) -> None:
        self.probe, self.runtime, self.value, self.chance = probe, runtime, value, chance
        self.length = math.ceil(HORIZONS * probe.horizon)
        self.chances_met, self.events_met = np.zeros(DECADES), np.zeros(DECADES)

    def measure(self, events: float) -> Control:
        """Spend about `events` events, as far as the budgets allow."""
        count = int(min(max(events / self.length, 4 * FEWEST), self.runtime.events_left / self.length))
        batches = [np.zeros((4, 0))]
        for done in range(0, count, BATCH):
            batches.append(self._batch(min(BATCH, count - done)))
        returns, gross, late, control = np.hstack(batches)
        if len(returns) < FEWEST:
            return _unknown("The budget left no room to check the learned value; raise it.")
        if warning := self._omission(returns):
            return _unknown(warning)
        if np.isfinite(control).all():
            slope = np.linalg.lstsq((control - control.mean())[:, None], returns - returns.mean())[0]
            returns = returns - slope * control
        deviations = abs(returns - returns.mean())
        # The largest deviation stands for the skew, and the last quarter for all that comes after the end.
        half_width = (2 * math.hypot(*deviations) + 2 * deviations.max()) / len(returns) + abs(late.mean())
        return Control(returns.mean(keepdims=True), np.array([half_width]), gross.mean(keepdims=True), None)

    def _batch(self, count: int) -> Floats:
        """`[4, trajectory]`: the return, its gross, its last quarter, a control; none past the budget."""
        self.probe.reseed()
        states, weight = self.probe.begin(count), np.ones(count)
        returns, gross, late, control = totals = np.zeros((4, count))
        for time in range(self.length):
            if self.runtime.seconds_left <= 0:
                return totals[:, :0]
            following, steps = self.probe.step(states, self.probe.rare_probability(states), self.chance)
            self.runtime.spend(count)
            if self.chance:
                control += weight * (1 - steps.weight) * self.value(states)
            if time < self.length / 4:
                self._count(steps)
            earned = weight * steps.weight * steps.reward
            returns += earned
            gross += abs(earned)
            late += earned * (time >= self.length * 3 / 4)
            states, weight = following, weight * steps.weight * self.probe.discount
        return totals

    def _count(self, steps: Steps) -> None:
        """Count by decade of the true probability, so that common events do not cover for rarer ones."""
        possible = steps.true > 0
        decade = (-np.log10(steps.true[possible])).astype(int)
        self.chances_met += np.bincount(decade, minlength=DECADES)
        self.events_met += np.bincount(decade, steps.rare[possible], DECADES)

    def _omission(self, returns: Floats) -> str | None:
        remedy = "raise the budget" if self.chance else "use critic=reasa"
        seen = self.events_met.sum()
        if self.chances_met.any() and not seen:
            return f"No rare event was seen, so the value leaves out what it earns or costs; {remedy}."
        common = self.chances_met > self.chances_met.sum() / 1000 if self.chance else self.chances_met > 0
        if 0 < seen < ENOUGH_EVENTS or (common & (self.events_met < 3)).any():
            return f"Too few rare events were seen to give an interval; {remedy}."
        return None if returns.any() else f"No reward was seen, so the value is unknown; {remedy}."


def _unknown(warning: str) -> Control:
    return Control(np.full(1, np.nan), np.full(1, np.nan), np.zeros(1), warning)
