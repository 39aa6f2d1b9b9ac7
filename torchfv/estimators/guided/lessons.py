"""What the rounds of learning show besides the value: rough totals, and the sizes that the particles need."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchfv.arrays import Floats
from torchfv.engine.columns import TIME
from torchfv.estimators.guided.particles import Turn
from torchfv.estimators.guided.value import BASE, Value

_TURNS_A_WINDOW, _TURNS_A_PATH, _MOST_STEPS = 32, 16, 256
"""Segments of full length in a burn-in window, and in a path to a horizon. Beyond the third, the kernel's
time is nearly all of a turn's, so a longer segment would only leave the gains out of date."""
_FEWEST_TURNS, _MOST_TURNS = 12, 48
"""Of a round. Targets need some turns to look ahead, and a long round is slow to correct the value."""
_RISE = 1.5
"""A simulator's segments get as many steps as keep nine in ten from moving the log value by more."""
_CLIMB, _MOST_LEEWAY = 3.0, 6.0
"""A segment of one step ends once the logarithm of an atom has moved by the first. A longer one may go
further, and by up to the second more while that cuts typical segments to under a third of their length."""
_LUCK = 10.0
"""The rounds' mean is not taken to be more than this many times too high. By Markov's inequality that is so
in nine runs of ten at the very worst."""
_UNEVEN, _MOST_COPIES = 0.6, 8
"""If the logarithms of the rounds deviate by more, a round rests on a few lineages, and teaches the value
little. The teams are then doubled, up to so many times their size."""
_STEADY, _PAYING = 4, 4.0
"""Learning ends after at least so many steady rounds, once the estimate should take no more than this many
times the rounds so far. A round of learning costs about two of estimating."""


@dataclass
class Lessons:
    """Plain data, which a resumed run goes on from."""

    totals: Floats
    """`[column]`: rough values per unit time, or per path; zero if not seen."""
    accrued: Floats
    """`[column]`: the sums over all rounds."""
    retired_bounds: Floats
    """`[column]`: what the `retired` terms could add, as shares of the totals."""
    longest: int
    steps: int
    """The most that a segment could have, and the most that it has."""
    span: float = float(_FEWEST_TURNS)
    """The turns that it takes to get from typical states to the cost."""
    pace: float = 1.0
    """The steps that a typical particle makes in a turn."""
    leeway: float = 0.0
    copies: int = 1
    """How many times their first size the teams have."""
    rarest: float = 0.0
    """About the probability of the rarest goal; zero until all are seen."""
    rounds: int = 0
    turns: int = 0
    seen: int = 0
    """The rounds since all goals were first seen."""
    steady: int = 0
    """The latest rounds in a row in which every head was real or negligible."""
    history: list[float] = field(default_factory=list)
    """The mean logarithm of the leading totals in each steady round."""
    drivers: list[int] = field(default_factory=list)
    retired: list[int] = field(default_factory=list)
    """The terms that were found negligible, and no longer have heads."""

    @classmethod
    def first(cls, columns: int, window: int, timed: bool, network: bool) -> Lessons:
        """A simulator starts with single steps, since nothing says how steep they are."""
        longest = int(np.clip(window // (_TURNS_A_PATH if timed else _TURNS_A_WINDOW), 1, _MOST_STEPS))
        steps = longest if network else 1
        return cls(np.zeros(columns), np.zeros(columns), np.zeros(columns), longest, steps, pace=steps)

    def next_turns(self, path: int) -> range:
        """A round is half of the way to the cost, or a quarter of a `path` to a horizon."""
        count = np.clip(max(self.span / 2, path / 4), _FEWEST_TURNS, _MOST_TURNS)
        return range(self.turns, self.turns + int(count))

    @property
    def climb(self) -> float:
        """How far the logarithm of an atom may move in a segment."""
        return _CLIMB + math.log(self.steps) / 2 + self.leeway

    @property
    def least(self) -> Floats:
        """`[column]`: what the totals must come to, so that a cause which was found once cannot be lost."""
        return np.abs(self.accrued) / (self.accrued[TIME] or 1.0) / _LUCK

    def ready(self, rel_error: float) -> bool:
        """Whether to estimate. Three deviations allow for 95%, and for rounds that are not independent."""
        if self.steady < _STEADY:
            return False
        latest = self.history[-max(_STEADY, len(self.history) // 2) :]
        return bool((3 * np.std(latest, ddof=1) / rel_error) ** 2 < _PAYING * self.rounds)

    @property
    def too_few(self) -> bool:
        """Whether the teams should be doubled."""
        latest = self.history[-_STEADY:]
        uneven = len(latest) >= _STEADY - 1 and float(np.std(latest, ddof=1)) > _UNEVEN
        return uneven and self.copies < _MOST_COPIES

    def measure(self, value: Value, turns: Sequence[Turn], required: list[int], pace: float | None) -> None:
        """Bring the sizes up to date, given the `required` columns and perhaps the `pace`."""

        def gathered(part: Callable[[Turn], Tensor]) -> Floats:
            return torch.cat([part(turn).flatten() for turn in turns]).double().cpu().numpy()

        weights, values = gathered(lambda turn: turn.before.weights), gathered(lambda turn: turn.moved.values)
        real, soft = weights * values, np.exp(gathered(lambda turn: value.total(turn.starts.soft)))
        if self.totals[required].all() and real.any():
            self.rarest = float(real.sum() / weights.sum()) / _quantile(values, 0.9, real)
        costs = [part for part in (real, weights * (soft - 1.001 * math.exp(BASE)).clip(0)) if part.any()]
        if costs:
            emphases = np.sum([part / part.sum() for part in costs], axis=0)
            age = _quantile(gathered(lambda turn: turn.before.ages), 0.8, emphases)
            self.span = max((self.span + age) / 2, _FEWEST_TURNS)
        counts = gathered(lambda turn: turn.moved.counts)
        self.pace = pace or max(float(np.average(counts, weights=weights)), 1.0)
        if value.terms.network:
            # It never shrinks: each change in the segments' lengths throws the weights off for a round.
            self.leeway = min(self.leeway + max(math.log(self.steps / 3 / self.pace), 0), _MOST_LEEWAY)
            self.leeway *= self.steps > 8  # A short segment is cut to one step by a single steep move.
        elif self.rarest:
            rises = np.abs(gathered(lambda turn: turn.moved_only(turn.ends.logs) - turn.starts.logs))
            room = _RISE / max(float(np.quantile(rises, 0.9)), _RISE / 2)
            steps = int(np.clip(round(self.steps * room), 1, self.longest))
            # It never grows back: particles that have lost the steep part of the way would ask for that.
            self.steps, self.longest = steps, steps if steps < self.steps else self.longest

    def close_round(self, learned: bool, leading: list[int]) -> None:
        """Count a round, in which every head was `learned` or not."""
        self.rounds, self.seen = self.rounds + 1, self.seen + bool(self.rarest)
        self.steady = self.steady + 1 if learned and self.rarest else 0
        if self.steady and (sizes := np.abs(self.totals[leading])).any():
            self.history.append(float(np.log(sizes[sizes > 0]).mean()))


def _quantile(values: Floats, share: float, weights: Floats) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))
