"""Repeats the Fleming-Viot estimator, with N and T growing, until its replicas agree.

Small runs are biased and often return zero, so runs of different sizes are never pooled: each round starts
afresh, and more replicas of one size are added only once single runs are sound.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.forks import forked
from torchfv.engine.interface import Engine
from torchfv.estimators.burn_in import Settled, settle
from torchfv.estimators.exploration import Findings
from torchfv.estimators.figures import Figures
from torchfv.estimators.fv.cycles import steady_cycles
from torchfv.estimators.fv.occupation import Occupation, OccupationSum
from torchfv.estimators.fv.particles import Unfinished
from torchfv.estimators.fv.run import Runner, TooFewCycles
from torchfv.estimators.fv.sets import Absorption, choose_levels, chosen_sets
from torchfv.estimators.goals import Goals
from torchfv.estimators.guidance import PLAIN_ADVICE
from torchfv.estimators.preparation import Outset, prepare
from torchfv.estimators.report import no_estimate, report, rough, unfinished
from torchfv.estimators.rounds import REPLICAS, Method, Round, run_rounds
from torchfv.estimators.verdict import Doubt, Evidence, Reason, Verdict, judge, unreached
from torchfv.results import Estimate
from torchfv.runtime import Runtime, State
from torchfv.threads import one_thread

if TYPE_CHECKING:
    from torchfv.estimators.fv import FlemingViot

FIRST_STEPS = 2**17
"""Some hundreds of cycles through a set that 1% of the steps leave."""
_MOST_GROWTH = 8.0
"""The spread of small runs says little about how large they must become."""
_MOST_SPREAD = 0.25
"""The relative deviation of one run above which it is too skewed, and too biased, to be averaged."""
_HOPELESS, _LARGEST = 2**23, 2**26
"""The events in one run beyond which it stops growing: if it has seen nothing, and in any case."""
_MOST_PARTICLES = 2**18
"""It bounds the memory of the log of stays."""
_STEPS_PER_PARTICLE = 200
"""A guess, by which the first round is made to fit a small budget."""


def sample(options: FlemingViot, engine: Engine, runtime: Runtime, memory: State) -> Estimate:
    """One run. With T given it is the papers' single chain; otherwise chains go on from call to call."""
    runner, rng = Runner(options, engine, runtime), np.random.default_rng(runtime.seeds(1)[0])
    try:
        if runner.given and runner.arrivals:
            absorption, cycles = runner.given, runner.single_chain(rng)
        else:
            if "chains" not in memory:
                memory["chains"] = settle(engine, runtime, None).chains
            count = runner.mover.chains
            chains = memory["chains"][:, np.arange(count) % memory["chains"].shape[1]]
            levels, chains = _pilot(runner, chains, max(FIRST_STEPS // 4 // count, options.burn_in), rng)
            absorption = runner.given or chosen_sets(runner.directions, levels)
            cycles, memory["chains"] = steady_cycles(
                runner.mover, absorption, chains, FIRST_STEPS // count, rng, runtime
            )
        run = runner.complete(absorption, cycles, runner.particles, rng)
    except Unfinished as reason:
        return no_estimate(engine, str(reason))
    return rough(engine, run.totals[None], run.seen.buffer())


@one_thread()
def estimate(options: FlemingViot, engine: Engine, runtime: Runtime, rel_error: float) -> Estimate:
    rounds = _GrowingRuns(Runner(options, engine, runtime), rel_error)
    run_rounds(rounds, runtime)
    return rounds.report()


@dataclass(frozen=True)
class _Replica:
    totals: Floats
    seen: Occupation
    chains: Floats


@dataclass
class _RunSizes:
    """All that a resumed run needs. `steps`, `particles` and `batch` describe the runs to make next."""

    chains: Floats  # [replica, counter, chain]
    levels: Floats
    steps: int
    particles: int
    least: Floats
    drivers: list[int]
    unreached: str | None = None
    batch: int = REPLICAS
    afresh: bool = True
    rounds: int = 0
    totals: list[Floats] = field(default_factory=list)
    seen: list[Floats] = field(default_factory=list)
    """The fields of an `Occupation`."""

    @classmethod
    def first(cls, runner: Runner, settled: Settled, findings: Findings) -> _RunSizes:
        runtime, pool = runner.runtime, settled.chains
        affordable = runtime.events_left / (4 * REPLICAS)
        steps = int(min(2 * runner.arrivals if runner.arrivals else FIRST_STEPS, affordable))
        count = int(np.clip(steps // 8, 1, runner.mover.chains))
        particles = int(np.clip(affordable / _STEPS_PER_PARTICLE, 2, runner.particles))
        levels, _ = _pilot(runner, pool, max(min(FIRST_STEPS, steps) // pool.shape[1], 1), runtime.rng)
        chains = settled.deal(REPLICAS, count, runtime.rng)
        if (more := runner.options.burn_in - settled.steps) > 0:
            seeds = runtime.seeds(REPLICAS)
            chains = np.array(
                [runner.mover.wander(one, more, seed).ends for one, seed in zip(chains, seeds, strict=True)]
            )
        found = findings.least, findings.drivers, findings.unreached
        return cls(chains, levels, max(steps // count, 1), particles, *found)


class _GrowingRuns(Method):
    def __init__(self, runner: Runner, rel_error: float) -> None:
        self.runner = runner
        self.engine = runner.engine
        self.runtime = runner.runtime
        self.rel_error = rel_error
        self.failure: Unfinished | None = None
        self.outset: Outset | None = None

    def prepare(self) -> bool:
        self.outset = outset = prepare(self.engine, self.runtime, None, None, settable=False)
        if outset.ready and outset.findings:
            self.progress = _RunSizes.first(self.runner, outset.settled, outset.findings)
        return outset.ready

    def resume(self, state: State) -> None:
        self.progress = _RunSizes(**state)

    @property
    def absorption(self) -> Absorption:
        return self.runner.given or chosen_sets(self.runner.directions, self.progress.levels)

    def state(self) -> State:
        return asdict(self.progress)

    def advance(self) -> Round:
        """Make one batch of runs and plan the next."""
        progress, runtime = self.progress, self.runtime
        before, items = runtime.events, list(enumerate(runtime.seeds(progress.batch)))
        outcomes = runtime.share(self._work, items)
        self.failure = next((one for one in outcomes if isinstance(one, Unfinished)), None)
        chain_events = progress.steps * progress.chains.shape[2]
        progress.rounds += 1
        if self.failure:
            progress.steps *= int(_MOST_GROWTH)
            progress.afresh, progress.batch = True, REPLICAS
            hopeful = isinstance(self.failure, TooFewCycles) and chain_events < _HOPELESS
            return Round(progress.rounds, 0.0, {}, last=not hopeful)
        replicas = [one for one in outcomes if isinstance(one, _Replica)]
        self._keep(replicas)
        verdict, events = self._judge(), (runtime.events - before) / len(replicas)
        last = runtime.exhausted or verdict.converged or not self._plan(verdict, chain_events, events)
        return verdict.round(progress.rounds, last)

    def report(self) -> Estimate:
        if self.outset and not self.outset.ready:
            return unfinished(self.engine, self.runtime, self.outset.settled, self.outset.totals)
        if not self.progress.totals:
            return no_estimate(self.engine, str(self.failure))
        doubts = (
            [Doubt(Reason.UNREACHED, str(self.failure))]
            if self.failure and not self.runtime.exhausted
            else []
        )
        verdict = self._judge().doubting([*doubts, *unreached(self.progress.unreached, PLAIN_ADVICE)])
        return report(
            self.engine,
            self.runtime,
            verdict,
            Occupation(*self.progress.seen).buffer(),
            self.progress.drivers,
        )

    def _work(self, items: Sequence[tuple[int, int]]) -> list[_Replica | Unfinished]:
        """The first run of all goes alone, since if it fails the others would too, and maybe slowly."""
        lead = [] if self.progress.rounds else [self._replica(items[0])]
        if lead and isinstance(lead[0], Unfinished):
            return lead * len(items)
        if self.runner.mover.threaded:
            return lead + self.engine.spread(lambda some: list(map(self._replica, some)), items[len(lead) :])
        return lead + forked(self.engine, self.runtime, self._replica, items[len(lead) :])

    def _replica(self, item: tuple[int, int]) -> _Replica | Unfinished:
        """The run with this slot and seed."""
        runner, progress, rng = self.runner, self.progress, np.random.default_rng(item[1])
        try:
            cycles, chains = steady_cycles(
                runner.mover, self.absorption, progress.chains[item[0]], progress.steps, rng, self.runtime
            )
            run = runner.complete(self.absorption, cycles, progress.particles, rng)
        except Unfinished as reason:
            return reason
        return _Replica(run.totals, run.seen, chains)

    def _keep(self, replicas: list[_Replica]) -> None:
        progress, pooled = self.progress, OccupationSum(self.absorption.height, self.runtime.rng)
        if progress.afresh:
            progress.totals = []
        else:
            pooled.add(Occupation(*progress.seen))
        for slot, replica in enumerate(replicas):
            progress.chains[slot] = replica.chains
            progress.totals.append(replica.totals)
            pooled.add(replica.seen)
        progress.seen = list(vars(pooled.sample.merged()).values())

    @property
    def _spread(self) -> float:
        """The largest relative deviation of a single run in a required figure."""
        figures = Figures.of(self.engine.columns, np.array(self.progress.totals))
        seen = [f for f in figures.of_columns(Goals.of(self.engine).required) if figures.values[f]]
        return float((figures.deviations[:, seen] / figures.values[seen]).std(0).max(initial=0))

    def _judge(self) -> Verdict:
        verdict = judge(
            Evidence(
                self.engine, np.array(self.progress.totals), self.rel_error, PLAIN_ADVICE, self.progress.least
            )
        )
        skewed = f"The replicas disagree too widely for their mean and interval to be trusted. {PLAIN_ADVICE}"
        return verdict.doubting([Doubt(Reason.SKEWED, skewed)] * (self._spread > _MOST_SPREAD))

    def _plan(self, verdict: Verdict, chain_events: int, events: float) -> bool:
        """Add replicas if a few will do or runs cannot grow; else grow both stages, to equal events."""
        progress, count = self.progress, len(self.progress.totals)
        wanted = count * (1 + verdict.growth())
        room = min(_LARGEST / events, 0.8 * self.runtime.events_left / (REPLICAS * events))
        if verdict.error == math.inf and events > _HOPELESS:
            return False
        if room < 1.5 or (not verdict.doubts and wanted <= 3 * REPLICAS):
            progress.afresh, progress.batch = False, int(np.clip(wanted - count, 4, REPLICAS))
            return not verdict.doubts or _LARGEST / events >= 1.5
        each = (
            min(
                max(
                    wanted / REPLICAS,
                    1.5 * (self._spread / _MOST_SPREAD) ** 2,
                    4.0 * verdict.has(Reason.MISSED),
                ),
                _MOST_GROWTH,
                room,
            )
            * events
        )
        each /= 2 if self.absorption.sets else 1
        progress.steps = math.ceil(progress.steps * max(each / chain_events, 1.0))
        growth = max(each / max(events - chain_events, 1), 1.0)
        progress.particles = max(
            min(math.ceil(progress.particles * growth), _MOST_PARTICLES), progress.particles
        )
        steps = progress.steps * progress.chains.shape[2]
        progress.levels = choose_levels(self.runner.directions, Occupation(*progress.seen), steps)
        progress.afresh, progress.batch = True, REPLICAS
        return True


def _pilot(runner: Runner, chains: Floats, steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Run chains on; return the levels of the sets that suit what they saw, and their ends."""
    stretch = runner.mover.wander(chains, steps, int(rng.integers(2**63)))
    seen = Occupation.counted(stretch.sites, stretch.index[:-1])
    return choose_levels(runner.directions, seen, FIRST_STEPS), stretch.ends
