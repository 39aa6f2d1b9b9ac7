"""Lets a population teach the value that guides it. Nothing that it sees enters an estimate.

Each round of learning runs some turns, and then:

1. fits the value to them, and any planes to their costly states;
2. takes a census, and sharpens the soft costs that still matter;
3. prices the heads by their shares of the goals, or starts again with few heads if most are negligible.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchfv.arrays import Bools, Floats
from torchfv.engine.columns import COST, TIME
from torchfv.engine.interface import Engine
from torchfv.estimators.burn_in import Settled
from torchfv.estimators.exploration.findings import drivers
from torchfv.estimators.goals import RAREST, Goals
from torchfv.estimators.guidance import Guidance
from torchfv.estimators.guided.accounts import Accounts
from torchfv.estimators.guided.fit import fit
from torchfv.estimators.guided.lessons import Lessons
from torchfv.estimators.guided.particles import Ensemble, Harvest, Rules, Turn, advance
from torchfv.estimators.guided.planes import place_planes
from torchfv.estimators.guided.selection import Marginals
from torchfv.estimators.guided.terms import Census, Terms
from torchfv.estimators.guided.value import Value, with_score
from torchfv.estimators.guided.visits import Poll, poll
from torchfv.estimators.structure import influences
from torchfv.runtime import BudgetSpent, Runtime, State
from torchfv.threads import Threads

TYPICAL = 2048
"""Common states, which give the scales of the counters."""
_TEAMS, _PARTICLES, _PARTICLES_A_HEAD = 2, 1024, 48
"""Learning runs this many replicas, each of at least so many particles. With a quarter of them, which is what
a replica of the estimate starts with, a poor value often loses the way to the cost."""
_EXPLORING = {True: 0.3, False: 0.1}
"""The share of the particles that looks for causes that the value does not know, in learning and after."""
_DEPTH = 1e-4
"""Particles this much lighter than the rarest goal are not kept to explore a network."""
_FORGETTING = 1.0
"""The logarithm of the discount over the way to the cost. With 1.5 a long line learns too little of its far
end, and with 0.6 the errors of early rounds linger."""
_WAYS = 1.5
"""To the cost, which a population takes to warm up."""
_AVERAGING, _MOST_KEPT = 8, 0.6
"""After so many steady rounds a fit would be ignored, but at most this share of the old value is kept. That
takes out much of a single round's noise."""
_FEW = 256
"""Typical states that show how the value stands there."""
_WARY_ROUNDS = 6
"""For so many rounds learning waits for heads that seem negligible, but may have an unnamed cause."""
_NARROWER = 4
"""Negligible terms are retired if that leaves so many times fewer heads, which pays for learning afresh."""
_MOST_NUMBERS = 2**24
"""Kept of a round's turns, each in a few copies: some 400 MB."""


class Teacher:
    """The value for one question, and the population that teaches it.

    Args:
        engine, runtime: as for an estimator.
        typical: `[counter, state]`, common states.
        window: the steps of several correlation times, or of a path to the `horizon`.
        horizon: if there is one, the cost is a hit, and particles start in the initial state.
        guidance: any score and module of the user's.
    """

    def __init__(
        self,
        engine: Engine,
        runtime: Runtime,
        typical: Floats,
        window: int,
        horizon: float | None,
        guidance: Guidance,
    ) -> None:
        self.engine, self.runtime, self.horizon, self.goals = engine, runtime, horizon, Goals.of(engine)
        self.typical, self.window, self.guidance, self.timed = typical, window, guidance, horizon is not None
        self._threads, self._counters = Threads(runtime.threads), influences(engine, self.goals.columns)
        states = torch.tensor(typical.T, device=runtime.device)
        self._typical_inputs = inputs = with_score(states, guidance.score)
        self._inputs = inputs[:: math.ceil(len(inputs) / _FEW)]
        self._axes = [*self._counters, *range(len(typical), inputs.shape[1])]
        self._cells = Marginals.around(inputs, self._axes)
        self.lessons = Lessons.first(engine.columns.size, window, self.timed, engine.model is not None)
        self.unreached: str | None = None
        """After a round: a term that matters and has not been real, if there is one."""
        self._start_value()
        starts = states.new_tensor(engine.initial)[None] if self.timed else states
        self.population = Ensemble.fresh(
            starts[np.arange(_TEAMS * self._size).reshape(_TEAMS, -1) % len(starts)]
        )

    @classmethod
    def in_steady_state(
        cls, engine: Engine, runtime: Runtime, settled: Settled, guidance: Guidance
    ) -> Teacher:
        """For stationary figures, from chains that have `settled`."""
        return cls(engine, runtime, settled.deal(1, TYPICAL, runtime.rng)[0], settled.steps, None, guidance)

    @classmethod
    def from_state(
        cls, engine: Engine, runtime: Runtime, horizon: float | None, guidance: Guidance, state: State
    ) -> Teacher:
        """The inverse of `state`."""
        teacher = cls(engine, runtime, state["typical"], state["window"], horizon, guidance)
        teacher.lessons = Lessons(**copy.deepcopy(state["lessons"]))
        if teacher.lessons.retired:
            teacher._start_value()
        teacher.value.load_state_dict(state["value"])
        teacher.population = Ensemble.from_state(state["population"], runtime.device)
        return teacher

    def _start_value(self) -> None:
        """Give a head to each term that is not retired."""
        inputs, guidance = self._typical_inputs, self.guidance
        self.terms = terms = Terms(self.engine, inputs, self.lessons.retired)
        free = np.zeros((terms.named + len(terms.circuit.levels), inputs.shape[1]), bool)
        free[:, self._axes] = True
        free[: terms.named, : len(self.typical)] = terms.upstream
        self.value = Value(terms, inputs, free, self.timed, guidance.score, guidance.value)
        ones = torch.ones_like(inputs[:, 0])
        census = terms.census(inputs, ones, ones)
        self.value.anchors.copy_(_means(census))
        self._price(census, Poll(inputs, ones, ones, 0 * ones))

    @property
    def _size(self) -> int:
        """Of a team."""
        return self.lessons.copies * max(_PARTICLES, _PARTICLES_A_HEAD * self.terms.named)

    def enlarge(self) -> None:
        """Double the teams if their rounds show that they are too small for this policy."""
        lessons = self.lessons
        if lessons.too_few:
            lessons.copies, lessons.history, lessons.steady = 2 * lessons.copies, [], 0
            self.population = self.population.doubled()

    def _retire(self, accounts: Accounts, negligible: Bools) -> None:
        """Keep only the bounds of the `negligible` heads, and learn the rest afresh with fewer particles."""
        lessons, terms = self.lessons, self.terms
        lessons.retired += terms.numbers[terms.heads[:, negligible].any(1)].tolist()
        lessons.retired_bounds = lessons.retired_bounds + accounts.bounds(negligible)
        lessons.steady, lessons.history = 0, []
        self._start_value()
        self.population = self._drawn(_TEAMS, self._size)

    def teach(self, rel_error: float, lasting: bool = False) -> list[Harvest]:
        """One round of learning. Terms may be retired only if the policy is `lasting`."""
        lessons, value, terms, rng = self.lessons, self.value, self.terms, self.runtime.rng
        turns = lessons.next_turns(self.warm_up * self.timed)
        planes = value.used
        before = value.coefficients.clone()
        keep = turns[-self.most_kept(self.population) :]
        teams = self.population.split(_TEAMS)
        self.population, harvests = self.run(teams, self.rules(learning=True), turns, keep)
        kept, lessons.turns = [turn for harvest in harvests for turn in harvest.turns], turns.stop
        self._measure(harvests, kept, len(turns))

        discount = 1.0 if self.timed else math.exp(-_FORGETTING / lessons.span)
        fit(value, [harvest.turns for harvest in harvests], discount, rng, self._threads)
        value.coefficients.lerp_(before, min(lessons.steady / _AVERAGING, _MOST_KEPT))
        place_planes(value, kept, self._cells.spreads, rng)

        some = self.poll(kept)
        census = terms.census(*some[:3])
        collapsed = terms.compare(_means(census))
        accounts, depths = self.accounts(census, lessons.totals), value.depths(self._inputs)
        terms.sharpen(census, accounts.open(rel_error, wary=True), collapsed)
        awaited = accounts.open(rel_error, wary=lessons.seen < _WARY_ROUNDS)
        missing = np.flatnonzero((awaited & ~terms.circuit.reached)[: terms.named].cpu().numpy())
        self.unreached = (
            terms.text(terms.terms[terms.heads[:, missing[0]].argmax()]) if len(missing) else None
        )
        learned = bool(terms.circuit.reached[awaited].all()) and planes == value.used
        learned &= not terms.erratic.any()
        learned &= not self.timed or lessons.turns >= self.warm_up
        lessons.close_round(learned, self.goals.leading)

        negligible = ~awaited[: terms.named].cpu().numpy()
        if lasting and lessons.seen > _WARY_ROUNDS and 0 < _NARROWER * (~negligible).sum() <= terms.named:
            self._retire(accounts, negligible)
            return harvests

        sharper = terms.census(*some[:3])
        means = terms.circuit.expected = _means(sharper)
        value.follow(means - _means(census), depths / value.depths(self._inputs))
        value.anchors[planes:] = means[planes:]
        if not self.timed:
            # A head's mean is at most its soft cost's over 1 - discount. TD would take many rounds to bring a
            # flat piece back down to that, and meanwhile the particles would have no guide.
            value.hold_down(self._inputs, means - math.log1p(-discount))
        self._price(sharper, some)
        return harvests

    def run(
        self, parts: Sequence[Ensemble], rules: Rules, turns: range, keep: range
    ) -> tuple[Ensemble, list[Harvest]]:
        """Advance the `parts` on all ranks and cores. Raises `BudgetSpent` if the time runs out."""
        engine, runtime, value = self.engine, self.runtime, self.value

        @torch.inference_mode()
        def work(batch: Sequence[tuple[Ensemble, int]]) -> list[tuple[Ensemble, Harvest]]:
            return [advance(engine, runtime, value, rules, part, turns, seed, keep) for part, seed in batch]

        items = list(zip(parts, runtime.seeds(len(parts)), strict=True))
        found = runtime.share(lambda mine: engine.spread(work, mine), items)
        if runtime.seconds_left <= 0:
            raise BudgetSpent
        return Ensemble.join([part for part, _ in found], 0), [harvest for _, harvest in found]

    def rules(self, learning: bool) -> Rules:
        """How particles are to move, for `learning` or for an estimate. This sets the value's prices too."""
        self.value.prices.copy_(self.value.price_lists[0 if learning else 1])
        lessons, circuit, required = self.lessons, self.terms.circuit, self.goals.required
        prices = (Goals(required, []) if required else self.goals).prices(lessons.totals)
        prices[[column for column in required if not lessons.totals[column]]] = 1.0
        floor = max(_DEPTH * lessons.rarest * self.terms.network, RAREST)
        return Rules(
            horizon=self.horizon,
            steps=lessons.steps,
            climbs=circuit.climbs() / lessons.climb if self.terms.network else None,
            prices=prices,
            cells=replace(self._cells, across=circuit.across(int(self.value.planes)), floor=floor),
            exploring=_EXPLORING[learning],
            memory=self.warm_up + math.ceil(self.window / lessons.pace),
        )

    @property
    def warm_up(self) -> int:
        """The turns in which a population forgets how it started.

        Typical particles take part of a window, or a little more than a path.
        """
        mixing = self.window / self.lessons.pace * (1.2 if self.timed else 1 / 8)
        return math.ceil(_WAYS * self.lessons.span + mixing)

    def replicas(self, count: int, marks: int) -> Ensemble:
        """So many independent draws of a quarter of a team from the population, with room for `marks`."""
        drawn = self._drawn(count, self._size // 4)
        return replace(drawn, marks=drawn.weights.new_zeros(*drawn.weights.shape, 2, marks))

    def _drawn(self, count: int, size: int) -> Ensemble:
        teams, own = self.population.weights.shape
        rows = np.array([self.runtime.rng.permutation(teams * own)[:size] for _ in range(count)])
        taken = self.population.take(torch.from_numpy(rows).to(self.runtime.device))
        return replace(taken, weights=taken.weights * own / size)

    def accounts(self, census: Census, totals: Floats) -> Accounts:
        """Where hits are counted, the census is by segments, and only it says what the totals come to."""
        return Accounts(self.value, self.goals, census, totals * (not (self.timed or self.terms.restarts)))

    def poll(self, turns: Sequence[Turn]) -> Poll:
        """States for a census."""
        return poll(turns, self.timed or self.terms.restarts, self.terms.network, self.runtime.rng)

    def most_kept(self, population: Ensemble) -> int:
        """How many of its turns may be kept."""
        numbers = 3 * len(self.typical) + len(self.value.prices) + 10
        return max(_MOST_NUMBERS // (population.weights.numel() * numbers), 2)

    def state(self) -> State:
        return {
            "typical": self.typical,
            "window": self.window,
            "value": dict(self.value.state_dict()),
            "population": vars(self.population),
            "lessons": vars(self.lessons),
        }

    def _measure(self, harvests: Sequence[Harvest], kept: Sequence[Turn], turns: int) -> None:
        lessons, totals = self.lessons, np.vstack([harvest.totals for harvest in harvests]).sum(0)
        if self.timed:
            totals[TIME], totals[COST] = turns * _TEAMS, sum(harvest.hits.sum() for harvest in harvests)
        lessons.totals = np.where(totals != 0, totals / (totals[TIME] or 1.0), lessons.totals)
        lessons.accrued = lessons.accrued + totals
        # With a horizon a weight of 1 sets out in each turn, so the whole weight is the turns of a path.
        path = float(self.population.weights.sum()) / _TEAMS
        lessons.measure(self.value, kept, self.goals.required, self.window / path if self.timed else None)
        if lessons.rarest:
            last = kept[-1]
            parts = last.before.states.flatten(0, 1).T, last.before.weights.flatten(), last.starts.logs.exp()
            states, weights, ahead = (part.cpu().numpy() for part in parts)
            lessons.drivers = drivers(states, weights, ahead, self._counters)

    def _price(self, census: Census, some: Poll) -> None:
        """Dividing by a head's own mean keeps one that is overrated from taking the others' particles."""
        heads = self.value.pieces(some.inputs, some.clocks).logsumexp(1).clamp_(max=0)
        heads = heads + (some.weights / some.weights.sum()).log()
        worths = self.accounts(census, self.lessons.totals).worths()
        self.value.price_lists[:, : self.value.used] = worths - heads.logsumexp(1)


def _means(census: Census) -> Tensor:
    """`[head]`: the logarithms of the mean soft costs."""
    return (census.soft / census.weight).clamp(min=RAREST).log()
