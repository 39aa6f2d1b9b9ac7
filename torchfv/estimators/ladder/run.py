"""Runs a ladder, or plain chains, in growing rounds until the intervals are narrow and can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.columns import TIME
from torchfv.engine.interface import Engine
from torchfv.engine.walk import Particles, Walk
from torchfv.estimators.burn_in import Settled, walk_plainly
from torchfv.estimators.goals import Goals
from torchfv.estimators.guidance import PLAIN_ADVICE, Guidance
from torchfv.estimators.guided import run as guided
from torchfv.estimators.ladder.balance import balanced
from torchfv.estimators.ladder.climb import climb
from torchfv.estimators.ladder.lineage import Lineage
from torchfv.estimators.ladder.pilot import Pilot
from torchfv.estimators.ladder.plan import Effort, Plan
from torchfv.estimators.preparation import prepare
from torchfv.estimators.report import unfinished
from torchfv.estimators.rounds import REPLICAS, Method, Round, run_rounds
from torchfv.estimators.tally import Tally
from torchfv.estimators.verdict import Doubt, Evidence, Reason, Verdict, judge, unreached
from torchfv.results import Estimate
from torchfv.runtime import Runtime, State
from torchfv.threads import one_thread

_LEAST_GROWTH, _MOST_GROWTH = 0.5, 8.0
"""A ladder's small round is less even than those before it, and could widen the interval. Nor does the spread
of a small one say how many events a far larger one needs."""
_EVENNESS = 0.8
"""A larger batch is more evenly spread, so a variance falls to 1 / x with about this power of x in events."""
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


@one_thread()
def estimate(
    engine: Engine, runtime: Runtime, rel_error: float, guidance: Guidance | None, max_burn_in: int | None
) -> Estimate:
    """Burn in, explore, plan a ladder and climb it. Without `guidance`, run plain chains in its place.

    If the scout cannot solve the system, or the ladder falls short of its figure, a learned value takes over.
    """
    run = _LadderRun(engine, runtime, rel_error, guidance, max_burn_in)
    if not guided.is_saved(runtime):
        run_rounds(run, runtime)
        if not run.unsolved:
            return run.report()
    assert guidance is not None
    return guided.estimate(engine, runtime, rel_error, guidance, max_burn_in, run.settled, run.now.least)


@dataclass
class _LadderProgress:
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
    rounds: int = 0
    empty: list[int] = field(default_factory=list)
    unreached: str | None = None


class _LadderRun(Method):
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
        self.plan, self.now = Plan(), _LadderProgress(*np.zeros((2, engine.columns.size)))
        self.tally, self.lineage = Tally.empty(engine), Lineage()
        self.settled: Settled | None = None
        self.unsolved = False

    def prepare(self) -> bool:
        engine, runtime, now = self.engine, self.runtime, self.now
        outset = prepare(engine, runtime, self.guidance, self.max_burn_in)
        self.settled = outset.settled
        findings = outset.findings
        now.rough = outset.totals
        now.drivers = outset.drivers
        if not (outset.ready and findings):
            self.unsolved = outset.ready
            return False
        pilot = Pilot(engine, runtime, outset.settled, findings)
        self.plan, now.smallest = pilot.plan(self.guidance) if self.guidance else pilot.plain()
        each = int(np.clip(runtime.events_left / (8 * REPLICAS), 1, engine.chains))
        now.chains, now.window = outset.settled.deal(REPLICAS, each, runtime.rng), outset.settled.steps
        now.least = findings.least
        now.scarcest = findings.scarcest
        now.empty = findings.empty
        now.unreached = findings.unreached
        now.prices, now.upcoming = pilot.prices, now.smallest
        return True

    def state(self) -> State:
        parts = {"plan": self.plan.state(), "tally": self.tally.state()}
        return parts | {"lineage": vars(self.lineage), "progress": vars(self.now)}

    def resume(self, state: State) -> None:
        self.plan = Plan.from_state(state["plan"], self.guidance.function if self.guidance else None)
        self.tally, self.lineage = Tally.from_state(state["tally"]), Lineage(**state["lineage"])
        self.now = _LadderProgress(**state["progress"])

    def advance(self) -> Round:
        now = self.now
        self._climb()
        now.rounds += 1
        verdict = self._judge()
        if verdict.has(Reason.MISSED) and verdict.error < math.inf and self._may_hand_over(verdict):
            self.unsolved = True
            return verdict.round(now.rounds, last=True)
        growth = self._growth(verdict)
        most = max(_ROUND_EVENTS[self.engine.fast] / (REPLICAS * self.plan.size), _ROUND_SPAN * now.smallest)
        if self.tally.slopes is not None:  # The sample of a round is bounded, so only more rounds add to it.
            most = min(most, 8.0 * _MARKED_VISITS)
        now.upcoming = max(min(min(growth, _MOST_GROWTH) * self.tally.work, most), now.smallest)
        return verdict.round(now.rounds, last=not growth)

    def _may_hand_over(self, verdict: Verdict) -> bool:
        """Only once the shortfall cannot be put down to a first, small round."""
        settled = verdict.error <= self.rel_error or self.tally.work > _MOST_GROWTH * self.now.smallest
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
        now, events = self.now, self.tally.work
        if self.lineage.unfinished:
            return 0.0
        if verdict.converged:
            further = self.tally.further_growth(self.engine, verdict)
            room = _SECONDARY_EFFORT * self.tally.sufficient / events - 1
            return max(
                further, min(verdict.growth(secondary=True), room) if room > _LEAST_GROWTH / 2 else 0.0
            )
        # What cannot be reached, or what a precise run still lacks, will not turn up.
        unseen = [
            column for column in Goals.of(self.engine).required if not self.tally.totals[:, column].any()
        ]
        futile = set(unseen) <= set(now.empty) or (self.guidance is not None and self.runtime.endless)
        hopeless = (
            verdict.error <= self.rel_error / 2
            if verdict.has(Reason.MISSED)
            else verdict.error == math.inf and futile
        )
        return 0.0 if hopeless and events > _MOST_GROWTH * now.smallest else verdict.growth()

    def _climb(self) -> None:
        engine, runtime, now = self.engine, self.runtime, self.now
        events = min(now.upcoming, max(runtime.events_left, 1) / (REPLICAS * self.plan.size))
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
        totals = events * np.array([one.totals for one in climbs])
        self.tally.add(
            engine, runtime, events, totals, [(one.sample, events * one.totals[TIME]) for one in climbs]
        )
        self.lineage.add(climbs, np.abs(totals) @ now.prices)
        if len(self.plan.rungs) > 1:
            self.plan = balanced(self.plan, effort, climbs, Goals.of(engine), events / self.tally.work)[0]

    def _marked(self, marks: int, copies: int) -> list[Particles]:
        """So many `copies` of each chain, whose marks look back a whole window."""
        pairs = zip(np.tile(self.now.chains, copies), self.runtime.seeds(REPLICAS), strict=True)
        walks = [Walk(Particles.at(chains, marks), seed, self.now.window) for chains, seed in pairs]
        return [trace.ends for trace in walk_plainly(self.engine, self.runtime, walks)]

    @property
    def _advice(self) -> str:
        return self.guidance.advice if self.guidance else PLAIN_ADVICE

    def _judge(self) -> Verdict:
        now, advice = self.now, self._advice
        verdict = judge(
            Evidence(self.engine, self.tally.totals, self.rel_error, advice, now.least, now.empty)
        )
        if len(self.plan.rungs) > 1:
            return verdict.doubting(self.lineage.doubts(verdict.error, advice))
        if verdict.doubts or REPLICAS * self.tally.work * now.scarcest >= _FEWEST_VISITS:
            return verdict
        seldom = (
            f"Exploration found cost in states of probability about {now.scarcest:.0e}, which plain "
            f"chains have seldom or never seen. {advice}"
        )
        return verdict.doubting([Doubt(Reason.SKEWED, seldom)])

    def report(self) -> Estimate:
        if self.tally.sample is None:
            return unfinished(self.engine, self.runtime, self.settled, self.now.rough, self.now.drivers)
        verdict = self._judge().doubting(unreached(self.now.unreached, self._advice))
        return self.tally.report(self.engine, self.runtime, verdict, self.now.drivers)
