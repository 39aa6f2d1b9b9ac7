"""The probability of meeting a target within a span of time, from growing rounds of paths."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.columns import COST, TIME, Columns
from torchfv.engine.interface import Engine
from torchfv.engine.score import LoadFunction, Score, Table
from torchfv.estimators.figures import COST_RATE, Figures
from torchfv.estimators.reach.passage import Passage
from torchfv.estimators.reach.paths import POINTS, REPLICAS, Paths, Windows
from torchfv.estimators.rounds import Round
from torchfv.estimators.verdict import Verdict, judge
from torchfv.runtime import BudgetSpent, Runtime, State

_FIRST_PATHS, _BATCH = 4096, 2**14
"""Fewer paths would make a step no quicker, and more at once would leave the cache."""
_MOST_GROWTH, _ROUND_EVENTS = 8.0, 5e7
"""A small round says little about a far larger one, and a round is lost when the time runs out."""
_FRUITLESS_ROUNDS = 3
"""These hold 81 times the pilot's particles. If splitting has had no hit by then, it will have none."""


@dataclass
class Tally:
    """The plain data of the rounds for one span."""

    span: float
    steps: int
    """About how many a path takes."""
    tables: list[State] = field(default_factory=list)
    windows: list[Any] = field(default_factory=list)
    """The fields of `Windows`; none for plain paths."""
    hits: Floats = field(default_factory=lambda: np.zeros((REPLICAS, POINTS)))
    paths: int = 0
    upcoming: int = _FIRST_PATHS
    rounds: int = 0


class PathRounds:
    """Adds paths to `tally` until the probability is known well enough.

    Args:
        name: the target's.
        engine, passage: as for `Paths`.
        load: a user's score, which the tables may read.
        rel_error: the wanted relative error, given the probability.
    """

    def __init__(
        self,
        name: str,
        engine: Engine,
        passage: Passage,
        load: LoadFunction | None,
        runtime: Runtime,
        rel_error: Callable[[float], float],
        tally: Tally,
    ) -> None:
        self.tally, self._name, self._engine = tally, name, engine
        self._runtime, self._rel_error = runtime, rel_error
        counters, tables = len(engine.initial), tuple(Table(**table) for table in tally.tables)
        score = Score.plain(load or np.zeros(counters), counters, tables) if tables else None
        self.paths = Paths(engine, passage, runtime, tally.span, score)

    def state(self) -> State:
        return vars(self.tally)

    def advance(self) -> Round:
        tally, runtime, before = self.tally, self._runtime, self._runtime.events
        wanted = min(tally.upcoming, runtime.events_left / (2 * tally.steps))
        batches = max(int(np.ceil(wanted / _BATCH)), 2)
        each = REPLICAS * max(int(wanted / batches / REPLICAS), 1)

        windows = Windows(*tally.windows) if tally.windows else None

        def run(seeds: Sequence[int]) -> list[Floats | None]:
            return [self.paths.run(each, seed, windows) for seed in seeds]

        found = runtime.share(lambda mine: self._engine.spread(run, mine), runtime.seeds(batches))
        finished = [hits for hits in found if hits is not None]
        if len(finished) < batches:
            raise BudgetSpent
        tally.hits, tally.paths = tally.hits + np.sum(finished, axis=0), tally.paths + batches * each
        tally.rounds += 1
        verdict = self.verdict()
        most = _ROUND_EVENTS * batches * each / (runtime.events - before)
        tally.upcoming = int(max(min(min(verdict.growth(), _MOST_GROWTH) * tally.paths, most), _FIRST_PATHS))
        fruitless = windows is not None and not tally.hits.any() and tally.rounds >= _FRUITLESS_ROUNDS
        chance = verdict.intervals[COST_RATE]
        scalars = {f"reached/{self._name}": chance.value, "rel_error": chance.rel_error}
        return Round(tally.rounds, 1 / (1 + verdict.growth()), scalars, verdict.converged or fruitless)

    def verdict(self) -> Verdict:
        """Judge the share of the paths that hit, as a cost per unit time would be judged."""
        totals = np.zeros((REPLICAS, self._engine.columns.size))
        totals[:, TIME], totals[:, COST] = max(self.tally.paths, 1) / REPLICAS, self.tally.hits.sum(1)
        plain = not self.tally.windows
        advice = "Use estimator=ladder, or raise the budget." if plain else "Raise the budget."
        wanted = self._rel_error(float(totals[:, COST].sum() / totals[:, TIME].sum()))
        verdict = judge(self._engine, totals, 0 * totals[0], wanted, advice)
        doubts = [doubt.replace("the cost", f"target {self._name!r}") for doubt in verdict.doubts]
        return replace(verdict, doubts=doubts)

    def curve(self, first: int = 0) -> Floats:
        """`[value or low or high, point]`: the chance of a hit from the part `first` to the end of each."""
        paths = np.full(REPLICAS, max(self.tally.paths, 1) / REPLICAS)
        sums = self.tally.hits[:, first:].cumsum(1).T
        figures = (Figures.of(Columns(), np.column_stack([paths, hits, paths])) for hits in sums)
        ends = [[*vars(figure.intervals()[COST_RATE]).values()] for figure in figures]
        return np.minimum(np.array(ends).T, 1.0)
