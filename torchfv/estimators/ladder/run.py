"""Runs a ladder, or plain chains, in growing rounds until the intervals are narrow and can be trusted."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.blas import one_blas_thread
from torchfv.engine.interface import Engine
from torchfv.engine.walk import Particles, Walk
from torchfv.estimators.burn_in import Settled, settle, walk_plainly
from torchfv.estimators.exploration import explore, solve
from torchfv.estimators.figures import summarise
from torchfv.estimators.goals import Goals
from torchfv.estimators.guidance import Guidance
from torchfv.estimators.ladder.balance import balanced
from torchfv.estimators.ladder.climb import climb
from torchfv.estimators.ladder.pilot import Pilot
from torchfv.estimators.ladder.plan import Effort, Plan
from torchfv.estimators.ladder.tally import Tally
from torchfv.estimators.rounds import Round, run_rounds
from torchfv.estimators.sensitivity import sensitivities, sensitivity_growth
from torchfv.estimators.structure import counter_names
from torchfv.estimators.unfinished import trapped, unfinished
from torchfv.estimators.verdict import Verdict, judge, unexplored_doubt
from torchfv.results import Estimate
from torchfv.runtime import BudgetSpent, Runtime, State

_NAME = "estimate"
_REPLICAS = 16
"""Student's interval is then within 9% of the normal one. More would each be smaller, and so more skewed and
less evenly spread."""
_LEAST_GROWTH, _MOST_GROWTH = 0.5, 8.0
"""A ladder's small round is less even than those before it, and could widen the interval. Nor does the spread
of a small one say how many events a far larger one needs."""
_EVENNESS = 0.8
"""A larger crowd is more evenly spread, so a variance falls to 1 / x with about this power of x in events."""
_ROUND_EVENTS = {True: 3e8, False: 3e7}
"""Where events are fast and where not: a second or two, which is lost if the run is stopped."""
_ROUND_SPAN = 4.0
"""But a round may be this many times the smallest: in a slow system that one mostly waits for stragglers."""
_SECONDARY_EFFORT = 2.0
"""Probabilities that are not required get at most this many times the events that the required ones took."""
_MOST_COPIES = 16
"""Of each chain, in a round with marks. It bounds the memory."""
_MARKED_VISITS = 2**16
"""Sampled in a climb with marks, over all its rungs. Sensitivities come from that sample alone."""
_FEWEST_VISITS = 300
"""To the costly states. They come in clusters, so with fewer the replicas may all have missed them."""
_PATIENCE = 8
"""A factor on the backend's. A single excursion that is given up spoils the estimate."""


@one_blas_thread()
def estimate(
    engine: Engine, runtime: Runtime, rel_error: float, guidance: Guidance | None, max_burn_in: int | None
) -> Estimate:
    """Burn in, explore, plan a ladder and climb it. Without `guidance`, run plain chains in its place.

    If the scout cannot solve the system, or the ladder falls short of its figure, a learned value takes over.
    """
    run, saved = _Run(engine, runtime, rel_error, guidance, max_burn_in), runtime.restore(_NAME)
    if not saved:
        runtime.observer.progress(_NAME, 0, 0.0, {})
        run.start()
    elif "plan" in saved:
        run.resume(saved)
    if run.now.upcoming:
        run_rounds(run, runtime, _NAME)
    if guidance and (run.unsolved or (saved and "teacher" in saved)):
        from torchfv.estimators.guided import run as guided

        return guided.estimate(engine, runtime, rel_error, guidance, max_burn_in, run.settled, run.now.least)
    return run.report()


@dataclass
class _Progress:
    """The plain data that a resumed run needs."""

    rough: Floats
    """`[column]`: the best totals that are known without a round."""
    least: Floats
    chains: Floats = field(default_factory=lambda: np.zeros(0))  # [replica, counter, chain]
    window: int = 0
    scarcest: float = 1.0
    prices: Floats = field(default_factory=lambda: np.zeros(0))
    drivers: list[int] = field(default_factory=list)
    smallest: float = 0.0
    """The events below which a round would be too skewed."""
    upcoming: float = 0.0
    """The events of the next round."""
    sufficient: float = math.inf
    """The events with which the required figures had converged."""
    rounds: int = 0
    empty: list[int] = field(default_factory=list)
    unexplored: int | None = None


class _Run:
    def __init__(
        self,
        engine: Engine,
        runtime: Runtime,
        rel_error: float,
        guidance: Guidance | None,
        max_burn_in: int | None,
    ) -> None:
        self.engine, self.runtime, self.rel_error = engine, runtime, rel_error
        self.guidance, self.max_burn_in = guidance, max_burn_in
        self.plan, self.now = Plan(), _Progress(*np.zeros((2, engine.columns.size)))
        self.tally = Tally(np.zeros((_REPLICAS, engine.columns.size)))
        self.settled: Settled | None = None
        self.unsolved = False

    def start(self) -> None:
        """Do all that comes before the first round, if there is to be one."""
        self.settled = settle(self.engine, self.runtime, self.max_burn_in)
        self.now.rough = self.settled.totals
        with suppress(BudgetSpent):
            if not self.settled.warning:
                self._prepare(self.settled)
            elif self.guidance and not self.settled.drifts and not self.runtime.exhausted:
                self.now.rough = explore(self.engine, self.runtime, self.settled.chains).rough(self.now.rough)

    def _prepare(self, settled: Settled) -> None:
        engine, runtime, now, guidance = self.engine, self.runtime, self.now, self.guidance
        if guidance and guidance.explores:
            findings = solve(engine, runtime, settled.chains)
        else:
            findings = explore(engine, runtime, settled.chains, guidance.function if guidance else None)
        if findings is None:
            self.unsolved = True
            return
        now.rough, now.drivers = findings.rough(now.rough), findings.drivers
        if findings.trap is not None:
            self.settled = trapped(engine, settled, findings.trap)
            return
        pilot = Pilot(engine, runtime, settled, findings)
        self.plan, now.smallest = pilot.plan(guidance, self.rel_error) if guidance else pilot.plain()
        now.empty = findings.empty(pilot.goals.required)
        each = int(np.clip(runtime.events_left / (8 * _REPLICAS), 1, engine.chains))
        now.chains, now.window = settled.deal(_REPLICAS, each, runtime.rng), settled.steps
        now.least, now.scarcest, now.unexplored = findings.least, findings.scarcest, findings.unexplored
        now.prices, now.upcoming = pilot.prices, now.smallest

    def state(self) -> State:
        return {"plan": self.plan.state(), "tally": self.tally.state(), "progress": vars(self.now)}

    def resume(self, state: State) -> None:
        self.plan = Plan.from_state(state["plan"], self.guidance.function if self.guidance else None)
        self.tally, self.now = Tally.from_state(state["tally"]), _Progress(**state["progress"])

    def advance(self) -> Round:
        now = self.now
        self._climb()
        now.rounds += 1
        verdict = self._judge()
        if verdict.lacking and verdict.error < math.inf and self._may_hand_over(verdict):
            self.unsolved = True
            return verdict.round(now.rounds, last=True)
        growth = self._growth(verdict)
        most = max(_ROUND_EVENTS[self.engine.fast] / (_REPLICAS * self.plan.size), _ROUND_SPAN * now.smallest)
        if self.tally.slopes is not None:  # The sample of a round is bounded, so only more rounds add to it.
            most = min(most, 8.0 * _MARKED_VISITS)
        now.upcoming = max(min(min(growth, _MOST_GROWTH) * self.tally.events, most), now.smallest)
        return verdict.round(now.rounds, last=not growth)

    def _may_hand_over(self, verdict: Verdict) -> bool:
        """Only once the shortfall cannot be put down to a first, small round."""
        settled = verdict.error <= self.rel_error or self.tally.events > _MOST_GROWTH * self.now.smallest
        explores = self.guidance is not None and self.guidance.explores
        return settled and explores and not self.runtime.exhausted

    def _growth(self, verdict: Verdict) -> float:
        """The next round as a multiple of all earlier ones, or zero if it would be of no use."""
        growth = self._plain_growth(verdict)
        if len(self.plan.rungs) > 1 and growth and not verdict.doubts:
            return max((1 + growth) ** _EVENNESS - 1, _LEAST_GROWTH)
        return growth

    def _plain_growth(self, verdict: Verdict) -> float:
        """The same if the variance falls only as fast as the events grow."""
        now, events = self.now, self.tally.events
        if self.tally.unfinished:
            return 0.0
        if verdict.converged:
            now.sufficient = min(now.sufficient, events)
            room = _SECONDARY_EFFORT * now.sufficient / events - 1
            growth = min(verdict.growth(secondary=True), room) if room > _LEAST_GROWTH / 2 else 0.0
            spent = events / now.sufficient
            return max(
                growth, sensitivity_growth(self.engine, verdict, self.tally.totals, self.tally.slopes, spent)
            )
        # What cannot be reached, or what a precise run still lacks, will not turn up.
        unseen = [
            column for column in Goals.of(self.engine).required if not self.tally.totals[:, column].any()
        ]
        futile = set(unseen) <= set(now.empty) or (self.guidance is not None and self.runtime.endless)
        hopeless = (
            verdict.error <= self.rel_error / 2 if verdict.lacking else verdict.error == math.inf and futile
        )
        return 0.0 if hopeless and events > _MOST_GROWTH * now.smallest else verdict.growth()

    def _climb(self) -> None:
        engine, runtime, now = self.engine, self.runtime, self.now
        events = min(now.upcoming, max(runtime.events_left, 1) / (_REPLICAS * self.plan.size))
        effort = replace(Effort.on(engine, events), patience=_PATIENCE * max(engine.patience, now.window))
        replicas = [Particles.at(chains) for chains in now.chains]
        keep = int(np.clip(2048 // len(self.plan.rungs), 8, 512))
        if marks := engine.columns.parameters:
            # A mark grows noisier with every step, so a larger round takes more chains and not longer ones.
            windows = effort.walk(self.plan.rungs[0], replicas[0], 0).steps / now.window
            replicas = self._marked(marks, min(math.ceil(windows), _MOST_COPIES))
            visits = max(_MARKED_VISITS // len(self.plan.rungs), 2048)
            effort, keep = replace(effort, least_samples=visits), max(visits // 8, 1024)
        climbs = climb(engine, runtime, self.plan, effort, replicas, now.prices, keep)
        now.chains = np.array([one.chains[:, : now.chains.shape[2]] for one in climbs])
        self.tally.add(climbs, events, now.prices, runtime.rng)
        if marks:
            self.tally.add_slopes(engine, climbs, events)
        if len(self.plan.rungs) > 1:
            self.plan = balanced(self.plan, effort, climbs, Goals.of(engine), events / self.tally.events)[0]

    def _marked(self, marks: int, copies: int) -> list[Particles]:
        """So many `copies` of each chain, whose marks look back a whole window."""
        pairs = zip(np.tile(self.now.chains, copies), self.runtime.seeds(_REPLICAS), strict=True)
        walks = [Walk(Particles.at(chains, marks), seed, self.now.window) for chains, seed in pairs]
        return [trace.ends for trace in walk_plainly(self.engine, self.runtime, walks)]

    def _judge(self) -> Verdict:
        advice = self.guidance.advice if self.guidance else "Use estimator=ladder, or raise the budget."
        verdict = judge(
            self.engine, self.tally.totals, self.now.least, self.rel_error, advice, self.now.empty
        )
        if len(self.plan.rungs) > 1:
            return verdict.doubting(self.tally.doubt(verdict.error, advice))
        if verdict.doubts or _REPLICAS * self.tally.events * self.now.scarcest >= _FEWEST_VISITS:
            return verdict
        return verdict.doubting(
            f"Exploration found cost in states of probability about {self.now.scarcest:.0e}, which plain "
            f"chains have seldom or never seen. {advice}"
        )

    def report(self) -> Estimate:
        engine, counters = self.engine, len(self.engine.initial)
        drivers = [counter_names(engine)[counter] for counter in self.now.drivers]
        if self.tally.sample is None:
            return unfinished(engine, self.runtime, self.settled, self.now.rough, drivers)
        verdict = self._judge().doubting(unexplored_doubt(engine, self.now.unexplored))
        buffer = self.tally.sample.buffer(counters)
        warnings = verdict.warnings(self.runtime)
        result = summarise(engine.columns, verdict.intervals, buffer, verdict.converged, warnings, drivers)
        if self.tally.slopes is None or verdict.lacking:
            return result
        return replace(result, sensitivities=sensitivities(engine, self.tally.totals, self.tally.slopes))
