"""Answers the question about one target, by the method that suits the horizon."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from torch import nn

from torchfv.arrays import Floats
from torchfv.engine.factory import make_engine
from torchfv.estimators import Estimator
from torchfv.estimators.figures import COST_RATE, half_widths
from torchfv.estimators.guided.run import GuidedRun
from torchfv.estimators.guided.teacher import TYPICAL, Teacher
from torchfv.estimators.reach.hazard import RESTARTS, extrapolated
from torchfv.estimators.reach.hits import Hits
from torchfv.estimators.reach.passage import Passage
from torchfv.estimators.reach.paths import Glance, PathRounds, Paths
from torchfv.estimators.reach.trajectories import guided_trajectories, plain_trajectories
from torchfv.estimators.rounds import run_rounds
from torchfv.estimators.structure import moves
from torchfv.estimators.verdict import Verdict
from torchfv.model.search import Stuck
from torchfv.model.simulator import is_copyable
from torchfv.results import Interval
from torchfv.runtime import BudgetSpent, Runtime, State
from torchfv.threads import one_thread

_SAVED, _ROUNDS = "target", "reach"
_PROBE_PATHS, _PROBE_STEPS = 256, 512
"""Most systems have settled after this many steps, and the mean clock of so many paths is known to 6%."""
_PROBE_MOVES = 8
"""A network takes those steps for each so many of its moves, and up to so many times."""
_LONGER = 4.0
"""The factor by which the simulated span grows while the system has not settled. A horizon of fewer spans
than this is quicker to simulate than to extrapolate to."""
_COMMON = 8
"""With so many hits among the probe's paths, plain paths answer sooner than a value could be learned."""
_WAIT_SHARES = (1 / 2, 1 / 4)
"""Of the wanted error, for the mean waits. The second is tried before a longer span, which costs more."""
_ROUGHEST_SPAN = 0.2
"""The relative error of a span that adds little to the answer: enough to draw it, and to check the hazard."""
_SEEN_CYCLES = 300
"""A run with the events for this many hits has seen dozens of restarts in its plain chains."""


@dataclass(frozen=True)
class Answer:
    """What is known of one target. It is converged if it has no `doubts`; `remarks` are no doubts."""

    interval: Interval = field(default_factory=Interval)
    doubts: list[str] = field(default_factory=list)
    curve: Floats | None = None
    """`[time or value or low or high, point]`."""
    remarks: list[str] = field(default_factory=list)
    terms: dict[str, float] = field(default_factory=dict)
    paths: State | None = None


class _MeanWait(NamedTuple):
    """A steady-state estimate of the mean time between hits."""

    interval: Interval
    doubts: list[str]
    stay: float
    """The mean time that a step takes."""
    events: int
    """Spent on this target so far."""


@dataclass
class Search:
    """The work on the target `name`. Each stage is saved, so that a resumed run goes on after it."""

    name: str
    passage: Passage
    policy: nn.Module
    estimator: Estimator
    runtime: Runtime
    rel_error: float

    def answer(self, horizon: float | None) -> Answer:
        """The probability of meeting the target by `horizon`, or without one the mean time to it."""
        self._stages, self._rough = self.runtime.restore(_SAVED) or {}, Interval()
        self._engine = make_engine(self.passage.watched(), self.policy, self.runtime)
        try:
            found = self._mean_time() if horizon is None else self._probability(horizon)
            return replace(found, terms=self._stages.get("terms", {}), paths=self._stages.get("paths"))
        except BudgetSpent:
            cut = (
                f"The run stopped before it had an interval for target {self.name!r}, so its value is "
                "unknown, and any rough one may be orders of magnitude off."
            )
            return Answer(self._rough, [f"{cut} Raise {self.runtime.spent_budget}."])
        finally:
            self.runtime.forget(_SAVED)

    def _mean_time(self) -> Answer:
        """One over the rate at which the restarted system meets the target."""
        if self.passage.met_at_start:
            return Answer(Interval(0.0, 0.0, 0.0))
        never = f"Target {self.name!r} may never be met, so it has no mean time"
        advice = "Give a horizon to ask how likely it is."
        infinite = Interval(math.inf, math.inf, math.inf)
        if trap := self.passage.search()[0]:
            return Answer(infinite, remarks=[f"{never}: no way leads there from {trap}. {advice}"])
        final = Answer(infinite, remarks=[f"{never}: the system can end in a final state. {advice}"])
        clocks, hits, _, steps, *_ = self._probe(math.inf)
        if len(clocks) + len(hits) < _PROBE_PATHS:
            return final
        try:
            wait = self._wait(0.0, self.rel_error / 1.02)  # Taking its inverse widens it a little.
        except Stuck:
            return final
        if wait.doubts or wait.events * wait.stay > _SEEN_CYCLES * wait.interval.value:
            return Answer(wait.interval, wait.doubts)
        interval = _with_start(wait.interval, np.r_[clocks - steps * wait.stay, hits])
        doubt = (
            f"The system stays long in its first states, which leaves the time to target {self.name!r} "
            "uncertain. Give a horizon, or use estimator=exact."
        )
        return Answer(interval, [doubt] * (interval.rel_error > self.rel_error))

    def _probability(self, horizon: float) -> Answer:
        """Simulate up to the horizon, or only until the system has settled and its hazard is constant."""
        if self.passage.met_at_start or self.passage.search()[1]:
            sure = float(self.passage.met_at_start)
            return Answer(Interval(sure, sure, sure), curve=np.array([[0, horizon], *[[sure, sure]] * 3]))
        probe = self._probe(horizon)
        probed, steps = probe.settled or horizon, probe.settling
        if not self.passage.settles:
            probed, steps = horizon, math.ceil(horizon) if len(probe.clocks) else probe.steps
        span = self._stages.get("span", probed)
        while _LONGER * span < horizon and self._waits(horizon, _WAIT_SHARES[0]):
            if (curve := self._extrapolated(span, int(steps * span / probed), horizon)) is not None:
                return Answer(Interval(*curve[1:, -1].tolist()), curve=curve)
            if self.runtime.exhausted:
                raise BudgetSpent
            self._save("span", span := span * _LONGER)
        hits, verdict = self._simulate(horizon, int(steps * horizon / probed), lambda _: self.rel_error)
        interval = Interval(*np.minimum(astuple(verdict.intervals[COST_RATE]), 1.0).tolist())
        return Answer(interval, verdict.warnings(self.runtime), np.vstack([hits.times, hits.curve()]))

    def _extrapolated(self, span: float, steps: int, horizon: float) -> Floats | None:
        """The curve from a `span` of so many `steps`, if that bears out a constant hazard closely enough."""
        if (stage := f"hits {span}") not in self._stages:
            hits, verdict = self._simulate(span, steps, self._span_error)
            if not verdict.converged:
                return None
            self._save(stage, vars(hits))
        for share in _WAIT_SHARES:
            waits = self._waits(horizon, share)
            if not waits or (curve := extrapolated(Hits(**self._stages[stage]), waits, horizon)) is None:
                break
            if Interval(*curve[1:, -1].tolist()).rel_error <= self.rel_error:
                return curve
        return None

    def _waits(self, horizon: float, share: float) -> list[Interval] | None:
        """The mean waits that `extrapolated` needs, to a `share` of the wanted error; None if in doubt."""
        error, (slow, fast) = share * self.rel_error, (count / horizon for count in RESTARTS)
        first = self._wait(slow, error)
        if first.interval.value > 0:
            self._rough = Interval(-math.expm1(-horizon / first.interval.value))
        if first.doubts:
            return None
        second = self._wait(fast, error)
        # Hits that come early come again after each restart, and magnify the error in the rest.
        magnified = min(first.interval.value / second.interval.value, fast / slow)
        if not second.doubts and magnified * second.interval.rel_error > 1.1 * error:
            second = self._wait(fast, error / magnified)
        return None if second.doubts else [first.interval, second.interval]

    def _span_error(self, chance: float) -> float:
        """The relative error wanted of a span within which the target has this `chance`."""
        share = min(chance / self._rough.value, 1.0)
        return min(3 * self.rel_error, _ROUGHEST_SPAN, self.rel_error / 4 / share if share else math.inf)

    def _probe(self, span: float) -> Glance:
        if "probe" not in self._stages:
            self._stages["events"] = self.runtime.events
            paths = Paths(self._engine, self.passage, self.runtime, span)
            steps = _PROBE_STEPS * int(np.clip(moves(self._engine) // _PROBE_MOVES, 1, _PROBE_MOVES))
            self._save("probe", list(paths.probe(_PROBE_PATHS, steps)))
        return Glance(*self._stages["probe"])

    def _wait(self, rate: float, rel_error: float) -> _MeanWait:
        """The mean time between hits of the system that also restarts at `rate`."""
        if (stage := f"wait {rate} {rel_error}") not in self._stages:
            engine = make_engine(self.passage.restarted(rate), self.policy, self.runtime)
            estimate = self.estimator.estimate(engine, self.runtime, rel_error)
            value, low, high = astuple(estimate.cost_rate)
            ends = [1 / flow if flow else math.inf for flow in (value, high, low)]
            stay = 1 / (float(estimate.buffer.visits.sum()) or math.inf)
            events = self.runtime.events - self._stages.get("events", 0)
            self._stages["terms"] = self.passage.shares(estimate.buffer)
            self._save(stage, [ends, [] if estimate.converged else estimate.warnings, stay, events])
        ends, *rest = self._stages[stage]
        return _MeanWait(Interval(*ends), *rest)

    def _simulate(self, span: float, steps: int, rel_error: Callable[[float], float]) -> tuple[Hits, Verdict]:
        """Run paths of about so many `steps` up to `span`: plain ones if those will do, or else guided."""
        runtime, (_, times, states, *_) = self.runtime, self._stages["probe"]
        guidance = cast(Any, self.estimator).guidance(self._engine, runtime)
        if guidance is None or len(times) >= _COMMON or not is_copyable(self._engine.system):
            rounds = PathRounds(Paths(self._engine, self.passage, runtime, span), steps, rel_error)
            run_rounds(rounds, runtime, _ROUNDS, f"reached/{self.name}")
            if not rounds.each:
                raise BudgetSpent
            self._stages.setdefault("terms", self.passage.shares(rounds.arrivals()))
            chance = float(rounds.hits.sum(1).mean()) / rounds.each
            self._trace(partial(plain_trajectories, rounds.paths, chance, steps))
            return Hits(span, rounds.hits, rounds.each), rounds.verdict()
        typical = states[:, :: -(-states.shape[1] // TYPICAL)]
        with one_thread():
            start = partial(Teacher, self._engine, runtime, typical, steps, span, guidance)
            run = GuidedRun(self._engine, runtime, guidance, span, start, rel_error)
            run_rounds(run, runtime, _ROUNDS, f"reached/{self.name}")
        if run.tally.sample is None:
            raise BudgetSpent
        self._stages.setdefault("terms", self.passage.shares(run.tally.sample.buffer(len(typical))))
        verdict = run.verdict()
        self._trace(partial(guided_trajectories, run.teacher))
        return Hits(span, run.hits, run.tally.work), verdict

    def _trace(self, find: Callable[[], State | None]) -> None:
        if not (self._stages.get("paths") or self.runtime.exhausted):
            with suppress(BudgetSpent), one_thread():
                self._stages["paths"] = find()

    def _save(self, stage: str, outcome: object) -> None:
        self._stages[stage] = outcome
        self.runtime.save(_SAVED, self._stages)


def _with_start(wait: Interval, delays: Floats) -> Interval:
    """Allow for the `delays` `[path]` by which the first steps outlast as many typical ones.

    They come once a hit, too seldom for a steady-state estimate to be sure either to count or to miss them.
    """
    delay, half = max(float(delays.mean()), 0.0), float(half_widths(delays))
    return Interval(wait.value + delay, wait.low, wait.high + delay + half)
