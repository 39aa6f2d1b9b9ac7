"""Learns in rounds of doubling length until the mean of the runs is known to be near the truth."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from torchfv.errors import InputError
from torchfv.estimators.figures import half_widths as student
from torchfv.estimators.rounds import Method, Round, run_rounds
from torchfv.model.chain import MarkovChain
from torchfv.model.simulator import RareEventSimulator
from torchfv.values import Evaluation
from torchfv.values.td.chain_runs import ChainRuns

if TYPE_CHECKING:
    from torchfv.arrays import Floats
    from torchfv.runtime import Runtime, State
    from torchfv.values.td.options import Options
    from torchfv.values.td.runs import Runs

_LOOP = "evaluate"
SNAPSHOTS = 64
"""The weights are averaged over this many points of a round."""
SMALLEST_SCALE = 0.01
"""Where rewards of both signs cancel, errors are relative to at least this share of the gross value."""
STALL_ROUNDS, STALL_RATIO = 3, 0.8
"""Features have done what they can when so many rounds leave this share of their bias."""


@dataclass(frozen=True)
class Assessment:
    """What one round says about the values."""

    values: Floats
    half_widths: Floats
    rel_error: float
    biased: bool
    """Whether most of the widest interval is the distance between the runs and their check."""
    warning: str | None
    """Why the wanted precision may be out of reach."""
    caveat: str | None = None
    """What to tell the user even if it is reached."""


def start_runs(system: Any, critic: Options, runtime: Runtime) -> Runs:
    """Set up the runs that suit `system`, with their kernels compiled."""
    if isinstance(system, MarkovChain):
        return ChainRuns(system, critic, runtime)
    if isinstance(system, RareEventSimulator):
        from torchfv.values.td.simulator_runs import SimulatorRuns

        return SimulatorRuns(system, critic, runtime)
    raise InputError(
        "critic: td, asa and reasa need a MarkovChain, or a simulator with discount, initial_state, "
        f"rare_probability and step; got {type(system).__name__}"
    )


def learn(runs: Runs, runtime: Runtime, rel_error: float) -> Evaluation:
    """Go on until `rel_error` is reached, a budget is used up, or the features allow no better."""
    rounds = _Doubling(runs, rel_error)
    run_rounds(rounds, runtime, _LOOP)
    assert rounds.verdict is not None
    return _report(runs, rounds.verdict, rel_error, rounds.history)


@dataclass
class _Doubling(Method):
    runs: Runs
    rel_error: float
    history: list[dict[str, float]] = field(default_factory=list)
    verdict: Assessment | None = None

    def prepare(self) -> bool:
        self.runs.runtime.spend(self.runs.pilot_events)
        return True

    def resume(self, state: State) -> None:
        self.history = state["history"]
        self.runs.resume(state["runs"])

    def state(self) -> State:
        return {"history": self.history, "runs": self.runs.snapshot()}

    def advance(self) -> Round:
        runs, runtime, history = self.runs, self.runs.runtime, self.history
        unlimited = math.isinf(runtime.max_seconds) and math.isinf(runtime.max_events)
        wanted = runs.first_round * 2 ** len(history)
        events_left = runs.patience - runtime.events if unlimited else runtime.events_left
        # A round that would leave too little for a longer one takes the rest.
        last = events_left < 2 * wanted * runs.events_per_step
        steps = max(int(events_left / runs.events_per_step), 1) if last else wanted
        with np.errstate(all="ignore"):
            latest = _round(runs, runtime, steps)
        # A round that the clock has cut short may know less than the one before.
        if self.verdict is None or runtime.seconds_left > 0 or latest.rel_error < self.verdict.rel_error:
            self.verdict = latest
        verdict = self.verdict
        history.append(_figures(runs, verdict))
        done = (self.rel_error / max(verdict.rel_error, self.rel_error)) ** 2
        last = last or done == 1 or _stalled(runs, verdict, history) or _starved(runs, verdict, done)
        return Round(len(history), done, history[-1], last)


def _round(runs: Runs, runtime: Runtime, steps: int) -> Assessment:
    total, taken = np.zeros_like(runs.learner.weights), 0
    for part in np.diff(np.unique(np.linspace(0, steps, SNAPSHOTS + 1).astype(int))).tolist():
        runs.advance(part)
        total += part * runs.learner.weights
        taken += part
        if runtime.exhausted:
            break
    return _judge(runs, total / taken, taken)


def _judge(runs: Runs, weights: Floats, steps: int) -> Assessment:
    """Give the mean of the runs an interval that holds both their spread and the interval of the check."""
    by_run = runs.values(weights)
    values = by_run.mean(0)
    if not np.isfinite(values).all():
        warning = "The values diverged; lower critic.step_size or critic.trace_decay, or change the features."
        return Assessment(values * np.nan, values * np.nan, math.inf, True, warning)
    check = runs.check(weights.mean(0), steps)
    spread = student(by_run)
    if runs.corrects and np.isfinite(check.values).all():
        values, spread = check.values, 0 * spread
    gap = 1.1 * abs(check.values - values)
    half_widths = np.maximum(spread, gap + check.half_widths)
    half_widths += 1e-12 * abs(values) * (half_widths > 0)
    scale = np.maximum(abs(values), SMALLEST_SCALE * check.gross)
    relative = np.where(half_widths == 0, 0, np.nan_to_num(half_widths / scale, nan=np.inf, posinf=np.inf))
    worst = relative.argmax()
    biased = bool(gap[worst] > 2 * max(spread[worst], check.half_widths[worst]))
    caveat = check.warning if check.saw_no_event else _cancellation(values, half_widths, relative[worst])
    return Assessment(values, half_widths, float(relative[worst]), biased, check.warning, caveat)


def _cancellation(values: Floats, half_widths: Floats, rel_error: float) -> str | None:
    wider = half_widths > 1.001 * rel_error * abs(values)
    if not wider.any():
        return None
    return (
        f"Rewards of both signs nearly cancel in state {wider.argmax()}, so its error is measured against "
        f"{SMALLEST_SCALE:.0%} of what they add up to without signs."
    )


def _figures(runs: Runs, verdict: Assessment) -> dict[str, float]:
    figures = {"events": float(runs.runtime.events), "rel_error": verdict.rel_error}
    if len(verdict.values) == 1:
        figures["value"] = float(verdict.values[0])
        figures["learned_value"] = float(runs.values(runs.learner.weights).mean())
    if (chances := runs.sampling_probabilities()) is not None:
        figures["sampling_probability"] = float(chances.mean())
    return figures


def _stalled(runs: Runs, verdict: Assessment, history: list[dict[str, float]]) -> bool:
    """Whether the values have diverged, or features have long been as near to them as they come."""
    if np.isnan(verdict.values).any():
        return True
    if not (runs.approximates and verdict.biased and len(history) > STALL_ROUNDS):
        return False
    return verdict.rel_error > STALL_RATIO * history[-1 - STALL_ROUNDS]["rel_error"]


def _starved(runs: Runs, verdict: Assessment, done: float) -> bool:
    """Whether rare events still go unseen after long, and the time allowed will not change that."""
    runtime = runs.runtime
    if verdict.warning is None or runtime.events < runs.patience / 2 or math.isinf(runtime.max_seconds):
        return False
    return runtime.seconds > done * runtime.max_seconds


def _report(runs: Runs, verdict: Assessment, rel_error: float, history: list[dict[str, float]]) -> Evaluation:
    converged = verdict.rel_error <= rel_error
    warning = verdict.caveat if converged else verdict.warning or _shortfall(runs, verdict, rel_error)
    chances = runs.sampling_probabilities()
    return Evaluation(
        states=runs.states,
        values=verdict.values.tolist(),
        low=(verdict.values - verdict.half_widths).tolist(),
        high=(verdict.values + verdict.half_widths).tolist(),
        sampling_probabilities=None if chances is None else chances.mean(0).tolist(),
        converged=converged,
        warnings=[warning] if warning else [],
        history=history,
    )


def _shortfall(runs: Runs, verdict: Assessment, rel_error: float) -> str:
    reached = f"The relative error is {verdict.rel_error:.2g}, not {rel_error:g}"
    if not verdict.biased:
        return f"{reached}; set a larger max_events or max_seconds."
    remedy = "use richer features" if runs.approximates else "set a larger max_events or max_seconds"
    return f"{reached}, because all runs share a bias; {remedy}, or raise critic.step_delay."
