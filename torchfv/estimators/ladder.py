"""The ladder: particle systems on nested absorption sets, at a cost that grows like log(1 / p)^2."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from torchfv.engine.factory import make_engine
from torchfv.engine.score import LoadFunction
from torchfv.engine.seam import Engine
from torchfv.errors import InputError, check_integer
from torchfv.estimators.splitting import pilot
from torchfv.estimators.splitting.burn_in import Settled, settle
from torchfv.estimators.splitting.plan import Effort, Plan
from torchfv.estimators.splitting.quick import quick_report, quick_tally
from torchfv.estimators.splitting.rounds import run_rounds
from torchfv.estimators.splitting.survey import survey
from torchfv.estimators.splitting.ways import Way, find_ways
from torchfv.results import Estimate
from torchfv.runtime import Runtime, State

_QUICK_EVENTS = 20_000
_QUICK_REPLICAS = 4
_SAMPLES_BETWEEN_FITS = 20


@dataclass(frozen=True)
class Ladder:
    """Picks its own levels, particle counts and burn-in.

    score: weights by counter name, or a function from states `[batch, counter]` to `[batch]`, that grows
        towards the costly states. By default each limit, target and threshold is climbed along its own load.
    fit_score: whether a pilot run may improve the score.
    max_burn_in: the longest window, in steps, over which chains may take to agree.
    """

    score: Mapping[str, float] | LoadFunction | None = None
    fit_score: bool = True
    max_burn_in: int | None = None

    def __post_init__(self) -> None:
        if not (self.score is None or isinstance(self.score, Mapping) or callable(self.score)):
            raise InputError(
                f"estimator.score: must be weights by counter or a function, got {self.score!r:.60}"
            )
        if not isinstance(self.fit_score, bool):
            raise InputError(f"estimator.fit_score: must be true or false, got {self.fit_score!r:.60}")
        if self.max_burn_in is not None:
            object.__setattr__(
                self, "max_burn_in", check_integer("estimator.max_burn_in", self.max_burn_in, 1)
            )

    def estimate(self, engine: Engine, runtime: Runtime, rel_error: float) -> Estimate:
        engine = self._able(engine, runtime)

        def make_plan(way: Way, settled: Settled) -> Plan:
            found = pilot.first_survey(
                engine, runtime, way, settled, 2 * pilot.trial_events(settled), self.fit_score
            )
            return pilot.refine(engine, runtime, found, settled) if self.fit_score else found.plan

        return run_rounds(
            engine, runtime, rel_error, find_ways(engine, self.score), make_plan, self.max_burn_in
        )

    def sample(self, engine: Engine, runtime: Runtime, memory: State) -> Estimate:
        engine = self._able(engine, runtime)
        before = Settled(memory["chains"], memory["window"]) if memory else None
        settled = settle(engine, runtime, self.max_burn_in or engine.patience // 8, before)
        memory.update(chains=settled.chains, window=settled.steps)
        memory.setdefault("ways", {})
        ways = [] if settled.warning else find_ways(engine, self.score)
        plans = [self._quick_plan(engine, runtime, way, settled, memory["ways"]) for way in ways]
        groups = np.array_split(settled.chains, _QUICK_REPLICAS, axis=1)
        effort = Effort.brief(_QUICK_EVENTS, groups[0].shape[1], settled.steps, engine.patience)
        effort = replace(effort, least_samples=512)
        tallies = [
            quick_tally(engine, runtime, plan, effort, groups)[0] for plan in plans or [Plan.flat(engine)]
        ]
        for way, tally in zip(ways, tallies, strict=False):
            memory["ways"][way.name]["poor"] = 0 < tally.ancestors < 8 and len(tally.plan.rungs) > 2
        return quick_report(engine, runtime, tallies, settled.warning)

    def _quick_plan(
        self, engine: Engine, runtime: Runtime, way: Way, settled: Settled, memory: State
    ) -> Plan:
        """Place the levels afresh, but fit the score only now and then, and only if it has served poorly."""
        known = memory.setdefault(way.name, {"score": None, "poor": False, "wait": 0})
        known["wait"] -= 1
        if known["score"] is None:
            found = pilot.first_survey(engine, runtime, way, settled, _QUICK_EVENTS, self.fit_score)
        else:
            score = replace(way.score, coefficients=known["score"])
            found = survey(engine, runtime, way, score, settled, _QUICK_EVENTS)
        plan = found.plan
        if self.fit_score and known["poor"] and known["wait"] <= 0:
            plan, known["wait"] = pilot.refine(engine, runtime, found, settled), _SAMPLES_BETWEEN_FITS
        known["score"] = plan.score.coefficients if found.figures.any() else way.score.coefficients
        return plan

    def _able(self, engine: Engine, runtime: Runtime) -> Engine:
        """An engine that can compute the score."""
        if callable(self.score) and engine.compiled:
            return make_engine(engine.system, engine.policy, runtime, calls_python=True)
        return engine
