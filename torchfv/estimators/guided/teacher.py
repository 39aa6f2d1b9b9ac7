"""Lets a population teach the value that guides it.

Each round of learning runs some turns, fits the value to them, and then sharpens and prices the soft costs
for the next. Nothing that it sees enters an estimate.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor, nn

from torchfv.arrays import Floats
from torchfv.engine.columns import COST, TIME
from torchfv.engine.interface import Engine
from torchfv.engine.threads import Threads
from torchfv.estimators.exploration.findings import drivers
from torchfv.estimators.goals import RAREST, Goals
from torchfv.estimators.guidance import Guidance
from torchfv.estimators.guided.fit import fit
from torchfv.estimators.guided.particles import Harvest, K, Population, Rules, Turn, advance
from torchfv.estimators.guided.planes import place_planes
from torchfv.estimators.guided.terms import Census, Terms
from torchfv.estimators.guided.value import BASE, Value, with_score
from torchfv.estimators.structure import influences, upstream
from torchfv.model.terms import Term
from torchfv.resampling import thin
from torchfv.runtime import BudgetSpent, Runtime, State

ESTIMATED = 0.01
"""A head counts as estimated once this share of its soft cost is real. Otherwise it only has its bound."""
_NEGLIGIBLE = 0.1
"""The share of `rel_error` that all the bounds together may take."""
_STEADY, _DEVIATIONS, _PAYING = K("STEADY", 4), 3.0, K("PAY", 4.0)
_REPLICA = K("RN", 256)
_TEAMS, _PARTICLES, _PARTICLES_A_HEAD = 2, K("LN", 1024), 48
"""Learning runs this many replicas, each of at least so many particles."""
_EXPLORING = K("LEXP", 0.3)
_TURNS_A_WINDOW = K("TPW", 32)
"""A burn-in window of several correlation times takes this many segments of full length."""
_FEWEST_TURNS, _MOST_TURNS = K("MINT", 12), K("MAXT", 48)
"""Of a round. Targets need some turns to look ahead, and a long round is slow to correct the value."""
_MOST_NUMBERS = 2**24
"""Kept of a round's turns, each in a few copies: some 400 MB."""
_CENSUS = 2**12
"""Particles in a census."""
_RISE = 1.5
"""A simulator's segments get as many steps as keep nine in ten from moving the log value by more."""
_CLIMB, _MOST_STEPS = K("CLIMB", 3.0), K("MOST", 256)
_DEPTH = 1e-4
"""Particles this much lighter than the rarest goal are not kept to explore a network."""
_UNPROVEN = 0.1
"""The least share of a plane, which may lead to a cost that has hardly been seen."""
_ATTENTION, _LEAST_SHARE, _SECONDARY = 0.7, 1e-3, 0.03
"""A head is priced by this power of its share of a goal, taken as at least the second. A blocking
probability that is not required counts for the third."""


@dataclass
class Lessons:
    """What learning has found, besides the value."""

    totals: Floats
    """`[column]`: rough values per unit time, or per path; zero if not seen."""
    steps: int
    span: float = float(_FEWEST_TURNS)
    """The turns that it takes to get from typical states to the cost."""
    pace: float = 1.0
    """The steps that a typical particle makes in a turn."""
    leeway: float = 0.0
    """How much further than usual an atom may climb in a segment, since such climbs have proved common."""
    rarest: float = 0.0
    """About the probability of the rarest goal; zero until all are seen."""
    rounds: int = 0
    turns: int = 0
    seen: int = 0
    """The rounds since all goals were first seen."""
    steady: int = 0
    """The latest rounds in a row in which every head was real or negligible."""
    drivers: list[int] = field(default_factory=list)
    history: list[float] = field(default_factory=list)
    """The mean logarithm of the leading totals in each steady round."""

    def ready(self, rel_error: float) -> bool:
        """Whether the rounds differ so little that the estimate should cost only a few times as much as they."""
        if self.steady < _STEADY:
            return False
        latest = self.history[-max(_STEADY, len(self.history) // 2) :]
        return bool((_DEVIATIONS * np.std(latest, ddof=1) / rel_error) ** 2 < _PAYING * self.rounds)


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
        self.typical, self.window, self.guidance = typical, window, guidance
        self._threads = Threads(runtime.threads)
        score, own = guidance.score, guidance.value
        states = torch.tensor(typical.T, device=runtime.device)
        inputs = with_score(states, score)
        self.terms = terms = Terms(engine, inputs)
        self.counters = influences(engine, self.goals.columns)
        self._axes = torch.tensor(
            self.counters + [len(typical)] * (score is not None), device=runtime.device
        ).long()
        free = np.zeros((terms.named + len(terms.circuit.levels), inputs.shape[1]), bool)
        free[:, self._axes.tolist()] = len(terms.circuit.levels) > 0
        free[: terms.named, : len(typical)] = upstream(engine, terms.reads())
        self.value = Value(
            terms, inputs, free, horizon is not None, score, own if own is None else own.to(runtime.device)
        )
        whole, spreads = (inputs == inputs.round()).all(0), inputs.std(0)
        self._spreads = torch.where(whole, spreads.clamp(min=0.3), torch.where(spreads > 0, spreads, 1.0))
        self._widths = torch.where(whole, (self._spreads / 2).floor().clamp(min=1), self._spreads / 2)[
            self._axes
        ]
        self._longest = int(
            np.clip(window // (_TURNS_A_WINDOW if horizon is None else K("TPH", 16)), 1, _MOST_STEPS)
        )
        self.lessons = Lessons(np.zeros(engine.columns.size), self._longest if len(terms.changes) else 1)
        size = max(_PARTICLES, _PARTICLES_A_HEAD * terms.named)
        starts = states if horizon is None else states.new_tensor(engine.initial)[None]
        self.population = Population.at(starts[runtime.rng.integers(len(starts), size=(_TEAMS, size))])
        ones = torch.ones_like(inputs[:, 0])
        census = terms.census(inputs, ones, ones)
        self.value.anchors.copy_(_means(census))
        self._price(census, inputs, ones, 0 * ones)

    def rules(self, exploring: float) -> Rules:
        """How particles are to move, as far as learning has come."""
        lessons = self.lessons
        unseen = np.isin(np.arange(len(lessons.totals)), self.goals.required) & (lessons.totals == 0)
        prices = np.where(unseen, 1.0, Goals(self.goals.required, []).prices(lessons.totals))
        prices = prices if self.goals.required else self.goals.prices(lessons.totals)
        floor, memory = (
            max(_DEPTH * lessons.rarest * bool(len(self.terms.changes)), RAREST),
            self.warm_up + math.ceil(self.window / lessons.pace),
        )
        climbs = (
            self.terms.circuit.climbs() / (_CLIMB + math.log(lessons.steps) / 2 + lessons.leeway)
            if len(self.terms.changes)
            else None
        )
        return Rules(
            self.horizon,
            lessons.steps,
            climbs,
            prices,
            exploring,
            self._axes,
            self._widths,
            self.terms.circuit.across(int(self.value.planes)),
            floor,
            memory,
        )

    @property
    def warm_up(self) -> int:
        """The turns after which a population has forgotten how it started."""
        mixing = self.window / self.lessons.pace / 8 if self.horizon is None else 0
        return math.ceil(K("WARM", 1.5) * self.lessons.span + mixing)

    def run(
        self, parts: Sequence[Population], rules: Rules, turns: range, keep: range
    ) -> tuple[Population, list[Harvest]]:
        """Advance the `parts` on all ranks and cores. Raises `BudgetSpent` if the time runs out."""
        engine, runtime = self.engine, self.runtime

        @torch.no_grad()
        def work(batch: Sequence[tuple[Population, int]]) -> list[tuple[Population, Harvest]]:
            return [
                advance(engine, runtime, self.value, rules, part, turns, seed, keep) for part, seed in batch
            ]

        items = list(zip(parts, runtime.seeds(len(parts)), strict=True))
        found = runtime.share(lambda mine: engine.spread(work, mine), items)
        if runtime.seconds_left <= 0:
            raise BudgetSpent
        return Population.join([part for part, _ in found], 0), [harvest for _, harvest in found]

    def replicas(self, count: int, marks: int) -> Population:
        """So many independent resamplings of the population, with room for `marks`."""
        (teams, own), size = (
            self.population.weights.shape,
            max(_REPLICA, _PARTICLES_A_HEAD // 4 * self.terms.named),
        )
        rows = np.array([self.runtime.rng.permutation(teams * own)[:size] for _ in range(count)])
        taken = self.population.take(torch.from_numpy(rows).to(self.runtime.device))
        zeros = taken.weights.new_zeros(*rows.shape, 2, marks)
        return replace(taken, weights=taken.weights * own / rows.shape[1], marks=zeros)

    def unaccounted(self, census: Census, totals: Floats) -> tuple[Floats, Term | None]:
        """`[column]`: the bounds of the heads that are not estimated, as shares; and their loosest term."""
        vague = (census.hard < ESTIMATED * census.soft)[: self.terms.named].cpu().numpy()
        bounds = np.where(vague, self.shares(census, totals)[1], 0.0)
        if not bounds[self.goals.leading].any():
            return bounds.sum(1), None
        own = self.terms.heads[:, bounds[self.goals.leading].max(0).argmax()]
        return bounds.sum(1), self.terms.terms[int((own * census.bounds.cpu().numpy()).argmax())]

    def most_kept(self, particles: int) -> int:
        """How many turns of so many particles may be kept."""
        return max(_MOST_NUMBERS // (particles * (3 * len(self.typical) + len(self.value.prices) + 10)), 2)

    def teach(self, rel_error: float) -> list[Harvest]:
        """One round of learning."""
        lessons, rng = self.lessons, self.runtime.rng
        count = int(np.clip(lessons.span / 2, _FEWEST_TURNS, _MOST_TURNS))
        turns = range(lessons.turns, lessons.turns + count)
        keep = turns[-self.most_kept(self.population.weights.numel()) :]
        self.population, harvests = self.run(
            self.population.split(_TEAMS), self.rules(_EXPLORING), turns, keep
        )
        kept = [turn for harvest in harvests for turn in harvest.turns]
        lessons.rounds, lessons.turns = lessons.rounds + 1, turns.stop
        self._measure(harvests, kept, count)
        discount = math.exp(-K("DISC", 1.5) / lessons.span)
        records = [harvest.turns for harvest in harvests]
        before = self.value.coefficients.clone()
        fit(self.value, records, discount if self.horizon is None else 1.0, rng, self._threads)
        self.value.coefficients.lerp_(before, min(lessons.steady / 8, K("AVG", 0.5)))
        planes = int(self.value.planes)
        place_planes(self.value, kept, self._spreads, rng)
        *sample, clocks = self.sample(kept)
        census = self.terms.census(*sample)
        open_heads = self._open(census, rel_error)
        self.terms.sharpen(census, open_heads)
        learned = self.terms.circuit.reached[open_heads].all() and planes == int(self.value.planes)
        lessons.steady = (lessons.steady + 1) * bool(learned and lessons.rarest)
        lessons.seen += bool(lessons.rarest)
        if lessons.steady:
            seen = np.abs(lessons.totals[self.goals.leading])
            lessons.history.append(float(np.log(seen[seen > 0]).mean()))
        sharper = self.terms.census(*sample)
        self.value.anchors += _means(sharper) - _means(census)
        self.value.anchors[self.terms.named + planes :] = _means(sharper)[self.terms.named + planes :]
        self._price(sharper, sample[0], sample[1], clocks)
        if K("V", 0):
            print(
                f"r{lessons.rounds} t={self.runtime.seconds:.1f} ev={self.runtime.events:.1e} L={lessons.steps} span={lessons.span:.0f} tot={lessons.totals[self.goals.required[0]]:.2e} steady={lessons.steady} th={self.terms.circuit.sharpness[:3].numpy().round()} real={(census.hard / census.soft)[: min(4, self.value.used)].numpy().round(2)} open={int(open_heads.sum())} planes={planes} pace={lessons.pace:.0f}+{lessons.leeway:.1f} F={self.value.coefficients.shape[3]}",
                flush=True,
            )
        return harvests

    def sample(self, turns: Sequence[Turn]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Some states of `turns`, for a census: their inputs, weights, times and clocks.

        They are the starts of a network's segments, and the ends of a simulator's, since no hit starts there.
        """

        def seen(turn: Turn) -> tuple[Tensor, ...]:
            look, weights, clocks = turn.starts, turn.before.weights.flatten(), turn.before.clocks.flatten()
            times = weights if self.horizon else weights * turn.moved.times
            if len(self.terms.changes):
                return look.inputs, weights, times, clocks, look.soft.T, look.logs
            inputs, clocks, soft, logs = map(
                turn.moved_only, (turn.ends.inputs, turn.clocks.flatten(), turn.ends.soft.T, turn.ends.logs)
            )
            return inputs, weights * turn.moved.ratios, times, clocks, soft, logs

        inputs, weights, times, clocks, soft, logs = map(torch.cat, zip(*map(seen, turns), strict=True))
        # Each soft cost gets a part of the sample, and so do the value and the weight.
        parts = torch.cat([soft.T, torch.stack([logs, 0 * logs]).float()]) + weights.log().float()
        parts = parts.sub_(parts.amax(1, keepdim=True)).clamp_(min=-30).exp_()
        says = parts.new_tensor([1.0] * soft.shape[1] + [1 + soft.shape[1] / 2, 1 + soft.shape[1] / 4])
        kept = thin(((says / parts.sum(1)) @ parts).double().cpu().numpy(), _CENSUS, self.runtime.rng)
        rows, chances = (torch.from_numpy(one).to(weights.device) for one in kept)
        return inputs[rows], weights[rows] / chances, times[rows] / chances, clocks[rows]

    def shares(self, census: Census, totals: Floats) -> tuple[Floats, Floats]:
        """`Terms.shares`. With a horizon the totals are per path, and the census says what they come to."""
        return self.terms.shares(census, totals * (self.horizon is None))

    def _measure(self, harvests: Sequence[Harvest], turns: Sequence[Turn], count: int) -> None:
        """Bring the lessons up to date."""
        lessons, totals = self.lessons, sum(harvest.totals.sum(0) for harvest in harvests)
        if self.horizon is not None:
            totals[TIME], totals[COST] = count * _TEAMS, sum(harvest.hits.sum() for harvest in harvests)
        lessons.totals = np.where(totals != 0, totals / (totals[TIME] or 1.0), lessons.totals)
        weights, ages, values, soft = (
            torch.cat(part).cpu().numpy()
            for part in zip(
                *(
                    (
                        t.before.weights.flatten(),
                        t.before.ages.flatten(),
                        t.moved.values,
                        self.value.total(t.starts.soft),
                    )
                    for t in turns
                ),
                strict=True,
            )
        )
        real = weights * values
        if lessons.totals[self.goals.required].all() and real.any():
            lessons.rarest = float(
                real.sum() / weights.sum() / np.quantile(values, 0.9, weights=real, method="inverted_cdf")
            )
        says = sum(
            part / part.sum()
            for part in (real, weights * np.maximum(np.exp(soft.astype(float)) - 1.001 * math.exp(BASE), 0))
            if part.any()
        )
        age = np.quantile(ages, 0.8, weights=says, method="inverted_cdf") if np.any(says) else 0
        lessons.span = max((lessons.span + float(age)) / 2, _FEWEST_TURNS)
        lessons.pace = max(
            sum(float(t.before.weights.flatten() @ t.moved.counts) for t in turns) / weights.sum(), 1.0
        )
        lessons.leeway = float(
            np.clip(
                lessons.leeway + math.log(lessons.steps / K("PACE", 3.0) / lessons.pace),
                0,
                _CLIMB * 2 * (lessons.steps > 8),
            )
        )
        if real.any():
            states = torch.cat([turn.before.states.flatten(0, 1) for turn in turns[-1:]]).T.cpu().numpy()
            ahead = turns[-1].starts.logs.exp().cpu().numpy()
            lessons.drivers = drivers(states, weights[-len(ahead) :], ahead, self.counters)
        if not len(self.terms.changes):
            rises = [(t.moved_only(t.ends.logs) - t.starts.logs).abs() for t in turns[-2:]]
            room = _RISE / max(float(torch.cat(rises).quantile(0.9)), _RISE / 2)
            lessons.steps = (
                int(np.clip(round(lessons.steps * room), 1, self._longest)) if lessons.rarest else 1
            )

    def _open(self, census: Census, rel_error: float) -> Tensor:
        """`[head of the circuit]`: whether it is in use, and its bound is too high to ignore."""
        bounds = self.shares(census, self.lessons.totals)[1][self.goals.leading].max(0, initial=0)
        others = self.shares(census, self.lessons.totals)[1].max(0, initial=0)
        named = np.maximum(bounds, _SECONDARY * others) > _NEGLIGIBLE * rel_error / max(len(bounds), 1)
        soft, hard = (part[len(named) : self.value.used] for part in (census.soft, census.hard))
        placed = nn.functional.pad(
            soft > _NEGLIGIBLE * rel_error * hard.sum(), (0, len(census.soft) - self.value.used)
        )
        return torch.cat([placed.new_tensor(named), placed])

    def _price(self, census: Census, inputs: Tensor, weights: Tensor, clocks: Tensor) -> None:
        """Price each head by its share of a goal. One that is not real yet counts by its bound."""
        value = self.value
        real, bounds = self.shares(census, self.lessons.totals)
        says = np.where(np.isin(np.arange(len(real)), self.goals.leading), 1.0, _SECONDARY)
        shares = (says @ np.minimum(real + 0.05 * bounds, 1.0)).clip(_LEAST_SHARE, 1)
        shares = torch.cat([census.soft.new_tensor(shares), value.plane_shares.clamp(min=_UNPROVEN)])
        means = (value.heads(inputs, clocks) + (weights / weights.sum()).log()).logsumexp(1)
        value.prices[: value.used] = _ATTENTION * shares[: value.used].log() - means

    def state(self) -> State:
        return {
            "typical": self.typical,
            "window": self.window,
            "value": dict(self.value.state_dict()),
            "population": vars(self.population),
            "lessons": vars(self.lessons),
        }

    def resume(self, state: State) -> None:
        """Go on from `state`, whose `typical` and `window` this teacher was made with."""
        self.value.load_state_dict(state["value"])
        self.population = Population.from_state(state["population"], self.runtime.device)
        self.lessons = Lessons(**state["lessons"])


def _means(census: Census) -> Tensor:
    """`[head]`: the logarithms of the mean soft costs."""
    return (census.soft / census.weight).clamp(min=RAREST).log()
