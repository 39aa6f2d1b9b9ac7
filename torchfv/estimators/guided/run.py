"""Learns a value, and then runs independent replicas under it until every term is accounted for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchfv.arrays import Floats
from torchfv.engine.blas import one_thread
from torchfv.engine.columns import COST, TIME
from torchfv.engine.interface import Engine
from torchfv.estimators.burn_in import Settled, settle
from torchfv.estimators.figures import Figures, summarise
from torchfv.estimators.guidance import Guidance
from torchfv.estimators.guided.particles import POINTS, Harvest, Population
from torchfv.estimators.guided.teacher import Teacher
from torchfv.estimators.guided.terms import Census
from torchfv.estimators.guided.visits import visits
from torchfv.estimators.rounds import Round, run_rounds
from torchfv.estimators.sample import Sample
from torchfv.estimators.sensitivity import sample_slopes, sensitivities, sensitivity_growth
from torchfv.estimators.structure import counter_names
from torchfv.estimators.unfinished import unfinished
from torchfv.estimators.verdict import FINEST, Verdict, judge
from torchfv.results import Estimate
from torchfv.runtime import Runtime, State

NAME = "estimate"
REPLICAS, _BATCHES = 16, 4
"""As on the ladder. The replicas of a batch are scored together, and the batches are shared among cores."""
_TYPICAL = 2048
"""States from the burn-in, which give the scales of the counters."""
_ROUND_EVENTS, _MOST_TURNS, _KEPT_TURNS = 3e7, 64, 4
"""A round is lost if the run is stopped, so it takes a second or two. So many of its turns are sampled."""
_LARGEST = 2048
"""Replicas start small, which makes warming up cheap, and grow to so many particles in a long run."""
_MOST_GROWTH, _LEAST_GROWTH = 3.0, 0.25
"""Of the turns, between verdicts. A short run says little of a far longer one, and frequent looks would stop
a run whenever its spread happened to be small."""
_CLEARLY = 0.9
"""Between verdicts, a run stops only if its error is within this share of the wanted one."""
_RELEARNING, _MORE_LESSONS = 6, 1.7
"""If the replicas would need this many times the turns of learning, that goes on by the second factor."""
_PATIENCE, _UNBUDGETED = 32, 256
"""Rounds of learning with the goals in sight after which the replicas start even so; and rounds after which
a run with no budget gives up looking for a goal."""


@one_thread()
def estimate(
    engine: Engine,
    runtime: Runtime,
    rel_error: float,
    guidance: Guidance,
    max_burn_in: int | None,
    settled: Settled | None = None,
    least: Floats | None = None,
) -> Estimate:
    """The stationary figures, from chains that have `settled` if the caller has any.

    `least` `[column]` is what a scout says that the totals must come to.
    """
    saved = runtime.restore(NAME) if settled is None else None
    if saved:
        typical, window = saved["teacher"]["typical"], saved["teacher"]["window"]
    else:
        runtime.observer.progress(NAME, 0, 0.0, {})
        settled = settled or settle(engine, runtime, max_burn_in)
        if settled.warning:
            return unfinished(engine, runtime, settled, settled.totals)
        typical, window = settled.deal(1, _TYPICAL, runtime.rng)[0], settled.steps
    run = Run(Teacher(engine, runtime, typical, window, None, guidance), lambda _: rel_error, saved, least)
    run_rounds(run, runtime, NAME)
    return run.report(settled)


@dataclass
class Tally:
    """What the replicas have counted since the value last changed."""

    totals: Floats
    """`[replica, column]`. With a horizon, the time is the paths and the cost is their hits."""
    hits: Floats
    turns: int = 0
    sufficient: float = math.inf
    """The turns with which the figures had converged."""
    census: Census | None = None
    sample: Sample | None = None
    slopes: Floats | None = None

    @classmethod
    def empty(cls, columns: int) -> Tally:
        return cls(np.zeros((REPLICAS, columns)), np.zeros((REPLICAS, POINTS)))

    def state(self) -> State:
        return vars(self) | {
            "census": self.census and vars(self.census),
            "sample": self.sample and self.sample.columns,
        }

    @classmethod
    def from_state(cls, state: State, device: str) -> Tally:
        census = state["census"] and Census(**{key: one.to(device) for key, one in state["census"].items()})
        sample = None if state["sample"] is None else Sample(state["sample"])
        return replace(cls(**state), census=census, sample=sample)


@dataclass
class _Plan:
    """What comes next."""

    lessons: int = 0
    """The rounds of learning to reach before the replicas go on."""
    turns: int = 0
    """Those that the replicas have made."""
    copies: int = 1
    """How many times their first size they have. A turn counts as so many."""
    due: int = 0
    """The counted turns at which the next verdict falls."""
    rounds: int = 0
    stale: bool = False
    """Whether the tally is from an earlier value, and stands only until there is another."""


class Run:
    """Rounds of learning, and of estimating.

    If the replicas show that the value is poor, learning goes on and they start counting afresh.
    """

    def __init__(
        self,
        teacher: Teacher,
        rel_error: Callable[[float], float],
        saved: State | None,
        least: Floats | None = None,
    ) -> None:
        self.teacher, self.engine, self.runtime = teacher, teacher.engine, teacher.runtime
        self._wanted, device = rel_error, teacher.runtime.device
        self.tally, self.plan = Tally.empty(self.engine.columns.size), _Plan()
        self.population: Population | None = None
        self.least = np.zeros(self.engine.columns.size) if least is None else least
        if saved:
            self.least = saved["least"]
            teacher.resume(saved["teacher"])
            self.tally, self.plan = Tally.from_state(saved["tally"], device), _Plan(**saved["next"])
            self.population = saved["population"] and Population.from_state(saved["population"], device)

    @property
    def rel_error(self) -> float:
        """The wanted one, which may depend on the size of the cost."""
        return self._wanted(float(self.teacher.lessons.totals[COST]))

    def state(self) -> State:
        return {
            "teacher": self.teacher.state(),
            "tally": self.tally.state(),
            "least": self.least,
            "next": vars(self.plan),
            "population": self.population and vars(self.population),
        }

    @torch.no_grad()
    def advance(self) -> Round:
        teacher, plan = self.teacher, self.plan
        plan.rounds += 1
        lessons = teacher.lessons
        ready = self.population or plan.stale or lessons.ready(self.rel_error) or lessons.seen >= _PATIENCE
        if lessons.rounds < plan.lessons or not (ready or self._hopeless()):
            teacher.teach(self.rel_error, lasting=not plan.stale)
            return Round(plan.rounds, 0.0, {}, last=False)
        self._simulate()
        if not self.tally.turns or plan.stale:
            return Round(plan.rounds, 0.0, {}, last=False)
        verdict = self.verdict()
        early = verdict.converged and verdict.error <= _CLEARLY * verdict.rel_error
        due = self.tally.turns >= (min(lessons.span, plan.due) if early else plan.due)
        return verdict.round(plan.rounds, last=due and not self._goes_on(verdict))

    def _simulate(self) -> None:
        """One round of the replicas, which counts once they have warmed up."""
        teacher, plan = self.teacher, self.plan
        marks = 0 if teacher.timed else self.engine.columns.parameters
        now, rules = self.population or teacher.replicas(REPLICAS, marks), teacher.rules(learning=False)
        cold = (rules.memory if marks else teacher.warm_up) - plan.turns
        plan.due = max(plan.due, math.ceil(teacher.lessons.span))
        left = plan.due - (0 if plan.stale else self.tally.turns)
        if cold <= 0 and left > plan.copies * teacher.warm_up and now.weights.shape[1] <= _LARGEST // 2:
            now, plan.copies = now.doubled(), 2 * plan.copies
        events = now.weights.numel() * rules.steps
        most = min(_ROUND_EVENTS, self.runtime.events_left) / events
        count = int(np.clip(min(cold if cold > 0 else math.ceil(left / plan.copies), most), 1, _MOST_TURNS))
        turns = range(plan.turns, plan.turns + count)
        kept = 0 if cold > 0 else min(count if marks else _KEPT_TURNS, teacher.most_kept(now))
        keep = turns[:: math.ceil(count / kept)] if kept else range(0)
        self.population, harvests = teacher.run(now.split(min(2 * plan.copies, _BATCHES)), rules, turns, keep)
        plan.turns = turns.stop
        if kept:
            if plan.stale:
                self.tally, plan.stale = Tally.empty(self.engine.columns.size), False
            self._count(harvests, count * plan.copies, count * plan.copies / len(keep))

    def _count(self, harvests: list[Harvest], turns: int, factor: float) -> None:
        """Add `turns` to the tally. Each that was kept stands for `factor` of them."""
        tally, teacher, counters = self.tally, self.teacher, len(self.engine.initial)
        tally.turns += turns
        tally.hits = tally.hits + self.plan.copies * np.vstack([harvest.hits for harvest in harvests])
        tally.totals = tally.totals + self.plan.copies * np.vstack([harvest.totals for harvest in harvests])
        if teacher.timed:
            tally.totals[:, TIME], tally.totals[:, COST] = tally.turns, tally.hits.sum(1)
        kept = [turn for harvest in harvests for turn in harvest.turns]
        inputs, weights, times, _ = teacher.poll(kept)
        scale = turns / weights.sum()
        census = teacher.terms.census(inputs, weights * scale, times * scale)
        tally.census = census + tally.census if tally.census else census
        samples = [one for harvest in harvests for one in visits(harvest.turns, teacher.timed)]
        if samples[0].columns.shape[0] > Sample.empty(counters).columns.shape[0]:
            slopes = factor * np.array([sample_slopes(self.engine, sample) for sample in samples])
            tally.slopes = slopes if tally.slopes is None else tally.slopes + slopes
        parts = [(sample, factor) for sample in samples] + ([(tally.sample, 1.0)] if tally.sample else [])
        tally.sample = Sample.pool(parts, counters, self.runtime.rng)

    def verdict(self) -> Verdict:
        """A term that was seldom or never real has only its bound, which the interval must allow for."""
        teacher, totals = self.teacher, self.tally.totals
        assert self.tally.census is not None
        rates = totals.sum(0) / (totals[:, TIME].sum() or 1.0)
        bounds, loosest = teacher.accounts(self.tally.census, rates).unknown()
        bounds += teacher.lessons.retired_bounds
        advice, figures = teacher.guidance.advice, Figures.of(self.engine.columns, totals)
        least, required = self.least.copy(), teacher.goals.required
        least[required] = np.maximum(least, teacher.lessons.least)[required]
        verdict = judge(self.engine, totals, least, self.rel_error, advice, teacher.terms.empty)
        shares = np.where(np.isfinite(bounds), bounds, 0.0)[figures.numerators]
        verdict = verdict.allowing(shares, figures.of_columns(required))
        slight = bounds[teacher.goals.leading].max(initial=0) <= FINEST * self.rel_error
        if loosest is None or slight or verdict.error == math.inf:
            return verdict
        return verdict.doubting(
            f"The run has not reached `{teacher.terms.text(loosest)}`, and cannot rule out that it matters, "
            f"so the estimate may be far too low. {advice}"
        )

    def _goes_on(self, verdict: Verdict) -> bool:
        """Plan the work up to the next verdict, and say whether there is any."""
        tally, plan, lessons = self.tally, self.plan, self.teacher.lessons
        growth = verdict.growth()
        if verdict.converged:
            tally.sufficient = min(tally.sufficient, tally.turns)
            growth = sensitivity_growth(
                self.engine, verdict, tally.totals, tally.slopes, tally.turns / tally.sufficient
            )
        elif (verdict.error == math.inf or verdict.lacking) and self._hopeless():
            return False
        elif verdict.lacking or growth > max(_MOST_GROWTH, _RELEARNING * lessons.turns / tally.turns):
            plan.lessons, plan.stale = math.ceil(_MORE_LESSONS * lessons.rounds), True
            self.population, plan.turns, plan.copies, plan.due = None, 0, 1, 2 * plan.due
            return True
        plan.due = math.ceil(tally.turns * (1 + np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH)))
        return growth > 0

    def _hopeless(self) -> bool:
        """Whether the goals that have not been seen cannot be, or no budget would end the search for them."""
        unseen = [column for column in self.teacher.goals.required if not self.teacher.lessons.totals[column]]
        return set() < set(unseen) <= set(self.teacher.terms.empty) or (
            self.runtime.endless and self.teacher.lessons.rounds >= _UNBUDGETED
        )

    def report(self, settled: Settled | None) -> Estimate:
        engine, tally, lessons = self.engine, self.tally, self.teacher.lessons
        drivers = [counter_names(engine)[counter] for counter in lessons.drivers]
        if tally.sample is None:
            rough = lessons.totals if lessons.rounds or not settled else settled.totals
            return unfinished(engine, self.runtime, settled, rough, drivers)
        verdict, buffer = self.verdict(), tally.sample.buffer(len(engine.initial))
        warnings = verdict.warnings(self.runtime)
        result = summarise(engine.columns, verdict.intervals, buffer, verdict.converged, warnings, drivers)
        if tally.slopes is None:
            return result
        return replace(result, sensitivities=sensitivities(engine, tally.totals, tally.slopes))
