"""The rounds of sequential control variates (Munos 2006, 2.2 and 3.1), and the averaging that follows."""

from __future__ import annotations

import math

import numpy as np

from torchfv.arrays import Floats
from torchfv.runtime import Runtime
from torchfv.values.control_variates import kernels
from torchfv.values.control_variates.equation import Equation
from torchfv.values.control_variates.intervals import EPSILON, Audit, Errors, is_precise, sampling_errors
from torchfv.values.control_variates.kernels import Returns
from torchfv.values.control_variates.pace import Pace
from torchfv.values.control_variates.records import Estimates, Iterate, Scheme

STEPS_A_CALL = 20_000_000
"""A fraction of a second, after which the budgets are looked at."""
LONGEST_TRAJECTORY = 500_000_000
"""Some seconds, during which the run cannot be interrupted."""
REFINING_EVENTS = 1e9
"""Beyond these, digits that `rel_error` does not ask for are no longer pursued."""
POLISHING_EVENTS = 3e7
"""Up to these, smoothing pursues all the digits of even the smallest values."""
DEFAULT_EVENTS = 3e9
"""The budget of a run that was given none."""
AUDIT_EFFORT, HURRIED_AUDIT_EFFORT = 1e10, 2e8
"""The transitions that an audit's pass may visit: some seconds' worth, or less once the budget is spent."""
STEPS_A_SWEEP = 64
"""Simulated from each state for one sweep of smoothing, so that sweeps stay the smaller part of a round."""
LEAST_AVERAGED = 32
"""The fewest trajectories whose mean is near enough to normal for Student's interval."""


class Refinement:
    """Estimates the solution of `equation` at the starts of `plan`."""

    def __init__(self, equation: Equation, plan: Scheme, runtime: Runtime) -> None:
        self.equation, self.plan, self.runtime = equation, plan, runtime
        plain = not (plan.rounds or plan.smoothing or plan.value or plan.gradient)
        self.now = Iterate(np.zeros_like(equation.rewards), Pace(plan.trajectories, plateau=plain))
        self._audit = Audit(equation, plan.starts, AUDIT_EFFORT)
        self._errors: Errors | None = None
        self._obstacle: str | None = None
        with runtime.off_the_clock():
            equation.relax(self.now.control, equation.residual(self.now.control)[0], 1)
            self._walk(equation.rewards, self._empty_tally(), 0, 1, 0)

    @property
    def estimates(self) -> Floats:
        return self.now.control[self.plan.starts] + (
            math.nan if self.now.tally is None else self.now.tally.mean
        )

    def step(self, rel_error: float) -> bool:
        """Run a round if one is due, and return whether it was.

        Rounds refine the control variate until they gain no more, then average until `rel_error` is reached.
        """
        if self.now.finished or self._obstacle or not self._advance():
            return False
        self.now.finished = self._is_finished(rel_error)
        return True

    def _advance(self) -> bool:
        """Run one round, and return whether it came to its end."""
        now, plan = self.now, self.plan
        if plan.rounds is None and now.pace.plateau:
            now.pace.trajectories = max(2 * now.pace.trajectories, LEAST_AVERAGED)
        # Smoothing has no plateau but rounding error, so it goes on improving the smallest values.
        pooled = now.tally if now.averaging and not plan.smoothing else None
        control = now.control if pooled else self._next_control()
        tally, before = pooled or self._empty_tally(), self.runtime.events
        complete = self._sample(self.equation.residual(control)[0], tally)
        if not np.isfinite(tally.squares).all():
            self._obstacle = "The returns overflowed: raise critic.trajectories, or scale the rewards down."
            return False
        if complete or tally.counts.min() >= (2 if now.tally is None else now.tally.counts.min()):
            now.control, now.tally, now.steps = control, tally, self.runtime.events - before
            now.averaging, self._errors = now.pace.plateau, None
            now.history.append(_figures(tally))
        return complete

    def _next_control(self) -> Floats:
        now, plan, equation = self.now, self.plan, self.equation
        if now.tally is None:
            return now.control
        if plan.smoothing:
            size = len(now.control)
            sweeps = min(now.steps // (STEPS_A_SWEEP * size), 8 * now.steps // (equation.moves.nnz + size))
            residual = equation.residual(now.control)[0]
            return now.control + equation.relax(now.tally.mean, residual, max(sweeps, 2))
        control, estimates = np.zeros_like(now.control), self.estimates
        if plan.value:
            control[:, :1] = plan.value(estimates[:, :1])
        if plan.gradient:
            control[:, 1:] = plan.gradient(estimates[:, 1:])
        return control

    def _empty_tally(self) -> Returns:
        shape = (len(self.plan.starts), self.equation.rewards.shape[1])
        return Returns(np.zeros(shape[0], dtype=np.int64), np.zeros(shape), np.zeros(shape))

    def _sample(self, residual: Floats, tally: Returns) -> bool:
        runtime, wanted = self.runtime, self.now.pace.trajectories
        unlimited = runtime.max_events == runtime.max_seconds == math.inf
        while tally.counts.min() < wanted:
            left = DEFAULT_EVENTS - self.now.spent if unlimited else runtime.events_left
            if left < 1 or runtime.exhausted:
                self._obstacle = "The budget ran out too soon: raise max_events or max_seconds."
                return False
            # No core takes 3e8 steps a second, so this cuts only what would overrun the clock.
            limit = int(min(LONGEST_TRAJECTORY, left, STEPS_A_CALL + 3e8 * runtime.seconds_left))
            if self._walk(residual, tally, wanted, limit, runtime.seeds(1)[0]) == LONGEST_TRAJECTORY:
                self._obstacle = (
                    f"A trajectory ran for {LONGEST_TRAJECTORY:.0e} steps: lower the "
                    "discount, or use critic=exact."
                )
                return False
        return True

    def _walk(self, rewards: Floats, tally: Returns, wanted: int, limit: int, seed: int) -> int:
        equation, rng = self.equation, np.random.default_rng(seed)
        steps = kernels.walk(
            equation.graph,
            equation.cumulative,
            equation.scores,
            rewards,
            self.plan.starts,
            tally,
            wanted,
            STEPS_A_CALL,
            limit,
            rng,
        )
        self.runtime.share(list, [])  # a team agrees on the clock
        self.runtime.spend(steps)
        self.now.spent += steps
        return steps

    def _is_finished(self, rel_error: float) -> bool:
        now = self.now
        assert now.tally is not None
        if self.plan.rounds is not None:
            return len(now.history) >= self.plan.rounds
        precise = is_precise(self.estimates, sampling_errors(now.tally), rel_error)
        spread = np.sqrt(now.tally.squares.max(0) / (now.pace.trajectories - 1))
        # The residual is known exactly, and shows what the trajectories have not met.
        spread = np.maximum(spread, abs(self.equation.residual(now.control)[0]).max(0))
        # Each step adds the rounding error of the control variate to a return.
        noise = EPSILON * abs(now.control).max(0) * math.sqrt(now.steps / now.tally.counts.sum())
        rounded = spread <= 8 * noise
        if not now.averaging:
            now.pace.judge(spread, rounded)
            now.pace.plateau |= precise and (self.plan.stops_early or now.spent > REFINING_EVENTS)
            return False
        if not (precise or self.plan.smoothing or rounded.any()):
            return False
        self._errors = self._audit.errors(now.control, now.tally)
        polishing = self.plan.smoothing and not self.plan.stops_early and now.spent < POLISHING_EVENTS
        return self._errors is None or self._meets(self._errors, 0 if polishing else rel_error)

    def _meets(self, errors: Errors, rel_error: float) -> bool:
        return is_precise(self.estimates, errors.half_widths, rel_error, 4 * errors.rounding)

    def conclude(self, rel_error: float) -> Estimates:
        """Return what is known so far, with checked intervals."""
        now, estimates = self.now, self.estimates
        warnings = [self._obstacle] if self._obstacle else []
        if now.tally is None:
            warnings.append("Not every state had two whole trajectories, so there is no estimate.")
            return Estimates(estimates, estimates, warnings, now.history)
        audit = (
            Audit(self.equation, self.plan.starts, HURRIED_AUDIT_EFFORT)
            if self.runtime.exhausted
            else self._audit
        )
        errors = self._errors or audit.errors(now.control, now.tally)
        if errors is None:
            warnings.append("No intervals: the chain is too slow to check for missed transitions.")
            return Estimates(estimates, np.full_like(estimates, math.nan), warnings, now.history)
        if self._meets(errors, rel_error):
            return Estimates(estimates, errors.half_widths, [], now.history)
        if not warnings:
            warnings.append("The intervals are too wide: raise critic.trajectories or critic.rounds.")
        if errors.missed:
            warnings.append(
                "The trajectories missed rare transitions, and the intervals were widened for them: "
                "critic=control_variates with its defaults takes them in."
            )
        return Estimates(estimates, errors.half_widths, warnings, now.history)


def _figures(tally: Returns) -> dict[str, float]:
    errors = sampling_errors(tally)
    figures = {"trajectories": float(tally.counts.min()), "value_error": float(errors[:, 0].max())}
    return figures | ({"gradient_error": float(errors[:, 1:].max())} if errors.shape[1] > 1 else {})
