"""Learns a value, and then runs independent replicas under it until every term is accounted for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from torchfv.arrays import Floats
from torchfv.engine.columns import COST, TIME
from torchfv.engine.interface import Engine
from torchfv.estimators.burn_in import Settled, settle
from torchfv.estimators.figures import Figures
from torchfv.estimators.guidance import Guidance
from torchfv.estimators.guided.particles import POINTS, Ensemble, Harvest
from torchfv.estimators.guided.teacher import Teacher
from torchfv.estimators.guided.terms import Census
from torchfv.estimators.guided.visits import visits
from torchfv.estimators.report import unfinished
from torchfv.estimators.rounds import ESTIMATE, REPLICAS, Method, Round, run_rounds
from torchfv.estimators.tally import Tally
from torchfv.estimators.verdict import FINEST, Evidence, Reason, Verdict, judge, unreached
from torchfv.results import Estimate
from torchfv.runtime import Runtime, State
from torchfv.threads import one_thread

_BATCHES = 4
"""The replicas of a batch are scored together, and the batches are shared among cores."""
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

    def start() -> Teacher | None:
        nonlocal settled
        runtime.observer.progress(ESTIMATE, 0, 0.0, {})
        settled = settled or settle(engine, runtime, max_burn_in)
        return None if settled.warning else Teacher.in_steady_state(engine, runtime, settled, guidance)

    run = GuidedRun(engine, runtime, guidance, None, start, lambda _: rel_error, least)
    run_rounds(run, runtime)
    return run.report(settled)


def is_saved(runtime: Runtime) -> bool:
    """Whether the estimate that is to be resumed is a guided one."""
    return "teacher" in (runtime.restore(ESTIMATE) or {})


@dataclass
class _Schedule:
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


class GuidedRun(Method):
    """Rounds of learning, and of estimating.

    If the replicas show that the value is poor, learning goes on and they start counting afresh.

    Args:
        start: makes the teacher of a run that is not resumed, or None if there is to be no round.
        rel_error: the wanted one, given the size of the cost.
        least: `[column]`, what a scout says that the totals must come to.

    Attributes:
        tally: its work is turns. With a `horizon`, the time is the paths and the cost is their hits.
        hits: `[replica, point]`, the sums of `Harvest.hits`.
    """

    def __init__(
        self,
        engine: Engine,
        runtime: Runtime,
        guidance: Guidance,
        horizon: float | None,
        start: Callable[[], Teacher | None],
        rel_error: Callable[[float], float],
        least: Floats | None = None,
    ) -> None:
        self.engine, self.runtime, self._start, self._wanted = engine, runtime, start, rel_error
        self._restored = partial(Teacher.from_state, engine, runtime, horizon, guidance)
        self.least = np.zeros(engine.columns.size) if least is None else least
        self.plan = _Schedule()
        self.population: Ensemble | None = None
        self._clear()

    def _clear(self) -> None:
        self.tally, self.hits = Tally.empty(self.engine), np.zeros((REPLICAS, POINTS))
        self.census: Census | None = None

    def prepare(self) -> bool:
        if teacher := self._start():
            self.teacher = teacher
        return teacher is not None

    @property
    def rel_error(self) -> float:
        """The wanted one, which may depend on the size of the cost."""
        return self._wanted(float(self.teacher.lessons.totals[COST]))

    def state(self) -> State:
        return {
            "teacher": self.teacher.state(),
            "tally": self.tally.state(),
            "hits": self.hits,
            "census": self.census and vars(self.census),
            "least": self.least,
            "next": vars(self.plan),
            "population": self.population and vars(self.population),
        }

    def resume(self, state: State) -> None:
        device, census = self.runtime.device, state["census"]
        self.teacher, self.tally = self._restored(state["teacher"]), Tally.from_state(state["tally"])
        self.hits, self.least, self.plan = state["hits"], state["least"], _Schedule(**state["next"])
        self.census = census and Census(**{key: one.to(device) for key, one in census.items()})
        self.population = state["population"] and Ensemble.from_state(state["population"], device)

    @torch.no_grad()
    def advance(self) -> Round:
        teacher, plan = self.teacher, self.plan
        plan.rounds += 1
        lessons = teacher.lessons
        ready = self.population or plan.stale or lessons.ready(self.rel_error) or lessons.seen >= _PATIENCE
        if lessons.rounds < plan.lessons or not (ready or self._hopeless()):
            teacher.teach(self.rel_error, lasting=not plan.stale)
            teacher.enlarge()
            return Round(plan.rounds, 0.0, {}, last=False)
        self._simulate()
        if not self.tally.work or plan.stale:
            return Round(plan.rounds, 0.0, {}, last=False)
        verdict = self.verdict()
        early = verdict.converged and verdict.error <= _CLEARLY * verdict.rel_error
        due = self.tally.work >= (min(lessons.span, plan.due) if early else plan.due)
        return verdict.round(plan.rounds, last=due and not self._goes_on(verdict))

    def _simulate(self) -> None:
        """One round of the replicas, which counts once they have warmed up."""
        teacher, plan = self.teacher, self.plan
        marks = 0 if teacher.timed else self.engine.columns.parameters
        now, rules = self.population or teacher.replicas(REPLICAS, marks), teacher.rules(learning=False)
        cold = (rules.memory if marks else teacher.warm_up) - plan.turns
        plan.due = max(plan.due, math.ceil(teacher.lessons.span))
        left = plan.due - (0 if plan.stale else self.tally.work)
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
                self._clear()
                plan.stale = False
            self._count(harvests, count * plan.copies, count * plan.copies / len(keep))

    def _count(self, harvests: list[Harvest], turns: int, factor: float) -> None:
        """Add `turns` to the tally. Each that was kept stands for `factor` of them."""
        teacher, hits = self.teacher, self.plan.copies * np.vstack([harvest.hits for harvest in harvests])
        totals = self.plan.copies * np.vstack([harvest.totals for harvest in harvests])
        if teacher.timed:
            totals[:, TIME], totals[:, COST] = turns, hits.sum(1)
        inputs, weights, times, _ = teacher.poll([turn for harvest in harvests for turn in harvest.turns])
        scale = turns / weights.sum()
        census = teacher.terms.census(inputs, weights * scale, times * scale)
        self.hits, self.census = self.hits + hits, census + self.census if self.census else census
        samples = [(one, factor) for harvest in harvests for one in visits(harvest.turns, teacher.timed)]
        self.tally.add(self.engine, self.runtime, turns, totals, samples)

    def verdict(self) -> Verdict:
        """A term that was seldom or never real has only its bound, which the interval must allow for."""
        teacher, totals = self.teacher, self.tally.totals
        assert self.census is not None
        rates = totals.sum(0) / (totals[:, TIME].sum() or 1.0)
        bounds, loosest = teacher.accounts(self.census, rates).unknown()
        bounds += teacher.lessons.retired_bounds
        advice, figures = teacher.guidance.advice, Figures.of(self.engine.columns, totals)
        least, required = self.least.copy(), teacher.goals.required
        least[required] = np.maximum(least, teacher.lessons.least)[required]
        verdict = judge(Evidence(self.engine, totals, self.rel_error, advice, least, teacher.terms.empty))
        shares = np.where(np.isfinite(bounds), bounds, 0.0)[figures.numerators]
        verdict = verdict.allowing(shares, figures.of_columns(required))
        slight = bounds[teacher.goals.leading].max(initial=0) <= FINEST * self.rel_error
        if loosest is None or slight or verdict.error == math.inf:
            return verdict
        return verdict.doubting(unreached(loosest, advice))

    def _goes_on(self, verdict: Verdict) -> bool:
        """Plan the work up to the next verdict, and say whether there is any."""
        tally, plan, lessons = self.tally, self.plan, self.teacher.lessons
        growth = verdict.growth()
        if verdict.converged:
            growth = tally.further_growth(self.engine, verdict)
        elif (verdict.error == math.inf or verdict.has(Reason.MISSED)) and self._hopeless():
            return False
        elif verdict.has(Reason.MISSED) or growth > max(
            _MOST_GROWTH, _RELEARNING * lessons.turns / tally.work
        ):
            plan.lessons, plan.stale = math.ceil(_MORE_LESSONS * lessons.rounds), True
            self.population, plan.turns, plan.copies, plan.due = None, 0, 1, 2 * plan.due
            return True
        plan.due = math.ceil(tally.work * (1 + np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH)))
        return growth > 0

    def _hopeless(self) -> bool:
        """Whether the goals that have not been seen cannot be, or no budget would end the search for them."""
        unseen = [column for column in self.teacher.goals.required if not self.teacher.lessons.totals[column]]
        return set() < set(unseen) <= set(self.teacher.terms.empty) or (
            self.runtime.endless and self.teacher.lessons.rounds >= _UNBUDGETED
        )

    def report(self, settled: Settled | None) -> Estimate:
        if settled and not self.plan.rounds:
            return unfinished(self.engine, self.runtime, settled, settled.totals)
        lessons = self.teacher.lessons
        if self.tally.sample is None:
            totals = lessons.totals if lessons.rounds or not settled else settled.totals
            return unfinished(self.engine, self.runtime, settled, totals, lessons.drivers)
        return self.tally.report(self.engine, self.runtime, self.verdict(), lessons.drivers)
