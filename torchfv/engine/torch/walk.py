"""The torch loop behind `Engine.walk`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch

from torchfv.arrays import Bools, Floats
from torchfv.engine.code.interpreter import Interpreter
from torchfv.engine.code.program import ONE, ORIGIN, PICK, SCORE, STATE
from torchfv.engine.score import call_load, score_code
from torchfv.engine.torch.dynamics import Dynamics, NetworkMover, Work
from torchfv.engine.torch.noise import Noise
from torchfv.engine.walk import BACKGROUND, Band, Particles, Trace, Walk
from torchfv.resampling import resample

WIDTH = 2**14
"""Lanes for excursions: enough to hide torch's cost per call, few enough to stay in cache."""
_STRAGGLERS, _STRAGGLER_VISITS = 256, 2**15
"""With this few excursions left, every visit is kept, up to this many."""
STRATA_BELOW, STRATA = 6, 8
"""Particles of like score get evenly spread draws. The strata are of equal width: this many in the edge of a
band, and this many with those above it."""


class Walker:
    """Runs several walks as one batch. Origins index the starts of all walks together until `run` returns."""

    def __init__(self, mover: Dynamics, band: Band, walks: Sequence[Walk], device: torch.device) -> None:
        self.mover, self.band, self.walks = mover, band, walks
        self.noise = Noise(walks[0].seed, device)
        self.scorer = Interpreter(score_code(band.score), device)
        starts = Particles.join([walk.starts for walk in walks])
        starts.rows[1] = np.arange(len(starts))
        self.counters, self.carried = starts.counters, slice(SCORE, SCORE + len(starts.rows))
        self.starts = torch.tensor(starts.rows, device=device)
        self.firsts = np.cumsum([0, *(len(walk.starts) for walk in walks)])
        self.first_strata = torch.tensor(
            STRATA * np.arange(len(walks)).repeat(np.diff(self.firsts)), device=device
        )
        self.queue = torch.tensor(np.concatenate([self._draw(k) for k in range(len(walks))]), device=device)
        lanes = min(len(self.queue), WIDTH) if walks[0].excursions else len(self.queue)
        self.work = Work.at(self.starts.new_zeros(self.counters, lanes), mover.height)
        self.work.matrix[self.carried], self.queue = self.starts[:, self.queue[:lanes]], self.queue[lanes:]
        # Each lane tallies for its present particle, and hands over to that particle's start when it stops.
        self.tallies = self.starts.new_zeros(mover.to_columns.shape[1], lanes)
        self.totals = self.starts.new_zeros(len(self.tallies), len(starts))
        self.room = sum(walk.samples for walk in walks)
        self.sampling = walks[0].sampling
        self.sample = [self.starts.new_zeros(len(self.starts) + 1 + len(self.tallies), 0)]
        self.kept = 0
        self.stragglers = self.sample.copy()
        self.spare = _STRAGGLER_VISITS if self.room and walks[0].excursions else 0
        self.exits = [self.starts.new_zeros(len(self.starts) + 1, 0)]

    def _draw(self, index: int) -> np.ndarray:
        """The starts of a walk, in the order in which they run; excursions are resampled systematically."""
        walk, first = self.walks[index], self.firsts[index]
        if not walk.excursions:
            return first + np.arange(len(walk.starts))
        return first + resample(walk.starts.weights, walk.excursions, self.noise.host)

    def run(self, alarm: Bools) -> list[Trace]:
        events, patience = 0, self.walks[0].steps
        self._score(self.work)
        while patience and not alarm[0] and (lanes := self.tallies.shape[1]):
            events, patience = events + lanes, patience - 1
            self._step(lanes)
            if self.walks[0].excursions and self._restart():
                patience = self.walks[0].steps
        self._hand_over(torch.arange(self.tallies.shape[1], device=self.tallies.device))
        return self._traces(events)

    def _step(self, lanes: int) -> None:
        work, bounded, network = self.work, self.band.ceiling < math.inf, isinstance(self.mover, NetworkMover)
        inside = work.rows[SCORE].clone().lt_(self.band.ceiling) if bounded else work.rows[ONE]
        # The last few excursions take most of the steps, whose cost is then in the number of calls.
        straggling = lanes <= _STRAGGLERS and self.spare >= lanes
        self.noise.stratify(self._strata() if self.band.edge and network and not straggling else None)
        sampled = None if straggling else self._choose(inside)
        if bounded or straggling or sampled is not None:
            accrued = torch.zeros_like(self.tallies)
            self.mover.hold(work, self.noise, accrued)
            self.tallies.addcmul_(accrued, inside)
            if straggling:
                self.stragglers.append(torch.cat([work.matrix[self.carried], inside[None], accrued]))
                self.spare -= lanes
            elif sampled is not None:
                self._record(*sampled, accrued)
        else:
            self.mover.hold(work, self.noise, self.tallies)
        self.mover.jump(work, self.noise)
        self._score(work)
        if bounded and not network:
            self._exit(work.matrix[self.carried], inside * (work.rows[SCORE] >= self.band.ceiling))

    def _score(self, work: Work) -> None:
        if self.band.score is not None and callable(self.band.score.load):
            work.rows[SCORE].copy_(call_load(self.band.score.load, work.states))
        self.scorer(work.rows)

    def _strata(self) -> tuple[torch.Tensor, int]:
        """Each lane's stratum, and their number. No two walks share one, so they stay independent."""
        rows, slope = self.work.rows, STRATA_BELOW / self.band.edge
        heights = (rows[SCORE] * slope).add_(STRATA_BELOW - self.band.ceiling * slope).clamp_(0, STRATA - 1)
        strata = heights.long().add_(self.first_strata.index_select(0, rows[ORIGIN].long()))
        return strata, STRATA * len(self.walks)

    def _choose(self, inside: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor] | None:
        """The lanes to sample at this step, and the steps that each stands for."""
        scores, band = self.work.rows[SCORE], self.band
        # Skipping whole steps is cheap but ties the walks together, so it must not touch their exits.
        share = 1.0 if band.ceiling < math.inf else min(8 * self.sampling, 1.0)
        if not self.room or self.noise.host.random() >= share:
            return None
        if band.edge:
            chance = (scores - (band.ceiling - band.edge)).div_(band.edge).relu_()
            chance.mul_(chance).mul_(chance).add_(BACKGROUND).mul_(self.sampling).mul_(inside)
        else:
            chance = inside * (self.sampling / share)
        lanes = (self.noise.spread(self.work.rows[PICK]) < chance).nonzero()[:, 0]
        return lanes, chance.index_select(0, lanes).clamp_(max=1).mul_(share).reciprocal_()

    def _record(self, lanes: torch.Tensor, weights: torch.Tensor, accrued: torch.Tensor) -> None:
        rows = _columns(self.work.matrix[self.carried], lanes)
        self.sample.append(torch.cat([rows, weights[None], _columns(accrued, lanes)]))
        self.kept += len(lanes)
        while self.kept > self.room:
            sample = torch.cat(self.sample, 1)
            sample = sample[:, self.noise.fill(torch.empty_like(sample[0])) < 0.5]
            sample[len(self.starts)] *= 2
            self.sample, self.kept, self.sampling = [sample], sample.shape[1], self.sampling / 2

    def _exit(self, rows: torch.Tensor, weights: torch.Tensor) -> None:
        lanes = weights.nonzero()[:, 0]
        self.exits.append(torch.cat([_columns(rows, lanes), weights[lanes][None]]))

    def _hand_over(self, lanes: torch.Tensor) -> None:
        origins, tallies = self.work.rows[ORIGIN].index_select(0, lanes).long(), _columns(self.tallies, lanes)
        if tallies.is_cpu:
            self.totals.scatter_add_(1, origins.expand_as(tallies), tallies)
        else:  # There `scatter_add_` adds in no fixed order, and this does.
            self.totals.T.index_put_((origins,), tallies.T, accumulate=True)

    def _restart(self) -> bool:
        """Start waiting excursions in the lanes that fell, close the others, and say whether any started."""
        stopped = self.work.rows[SCORE] < self.band.floor
        fallen = stopped.nonzero()[:, 0]
        if not len(fallen):
            return False
        self._hand_over(fallen)
        chosen, self.queue = self.queue[: len(fallen)], self.queue[len(fallen) :]
        carried = self.work.matrix[self.carried]
        if len(chosen):
            lanes = fallen[: len(chosen)]
            carried.scatter_(1, lanes.expand(len(carried), -1), _columns(self.starts, chosen))
            self.tallies.scatter_(1, lanes.expand(len(self.tallies), -1), 0.0)
        if len(chosen) < len(fallen):
            stopped[fallen[: len(chosen)]] = False
            running = stopped.logical_not_().nonzero()[:, 0]
            carried[:, : len(running)] = _columns(carried, running)
            self.work, self.tallies = self.work.narrow(len(running)), _columns(self.tallies, running)
        return bool(len(chosen))

    def _expand(self, mover: NetworkMover, visits: torch.Tensor) -> None:
        """Add to the exits every jump that the visits could make to the ceiling or above."""
        size, height = len(self.starts), self.carried.stop
        work = Work.at(visits[STATE - SCORE : STATE - SCORE + self.counters], mover.height)
        flows = mover.rates(work) * (visits[size] * visits[size + 1])
        after = Work.at(work.states, height)
        after.rows[ORIGIN].copy_(visits[ORIGIN - SCORE])
        for move, flow in enumerate(flows):
            change = mover.changes(work, torch.full_like(flow, move, dtype=torch.long)) * (flow > 0)
            torch.add(visits[STATE - SCORE : size], change, out=after.matrix[STATE:])
            self._score(after)
            self._exit(after.matrix[self.carried], flow * (after.rows[SCORE] >= self.band.ceiling))

    def _traces(self, events: int) -> list[Trace]:
        sample, size = torch.cat(self.sample + self.stragglers, 1), len(self.starts)
        sample = _columns(sample, sample[size].nonzero()[:, 0])
        if isinstance(self.mover, NetworkMover) and self.band.ceiling < math.inf and sample.shape[1]:
            for visits in sample.split(WIDTH, 1):
                self._expand(self.mover, visits)
        parts = (
            self._split(part) for part in (sample, torch.cat(self.exits, 1), self.work.matrix[self.carried])
        )
        totals, traces = self.totals.cpu().numpy(), []
        prices = np.zeros(len(self.mover.to_columns)) if self.band.prices is None else self.band.prices
        for k, (walk, visits, exits, ends) in enumerate(zip(self.walks, *parts, strict=True)):
            scale = walk.starts.weights.sum() / walk.excursions if walk.excursions else 1.0
            weights = scale * visits[size]
            accrued = visits[size + 1 :] * weights
            traces.append(
                Trace(
                    totals=scale
                    * self.mover.to_columns
                    @ totals[:, self.firsts[k] : self.firsts[k + 1]].sum(1),
                    visits=Particles(visits[:size], weights, self.counters),
                    times=accrued[0],
                    values=prices @ self.mover.to_columns @ accrued,
                    exits=Particles(exits[:size], scale * exits[size], self.counters),
                    ends=Particles(ends, np.full(ends.shape[1], scale), self.counters),
                    events=(events + k) // len(self.walks),  # the batch's events, shared evenly
                )
            )
        return traces

    def _split(self, columns: torch.Tensor) -> list[Floats]:
        """Sort packed particles into their walks, with origins counted within each."""
        packed = columns.cpu().numpy()
        walks = np.searchsorted(self.firsts, packed[ORIGIN - SCORE], side="right") - 1
        packed = packed.take(np.argsort(walks.astype(np.int16), kind="stable"), axis=1)
        sizes = np.bincount(walks, minlength=len(self.walks))
        packed[ORIGIN - SCORE] -= np.repeat(self.firsts[:-1], sizes)
        return np.split(packed, np.cumsum(sizes)[:-1], axis=1)


def _columns(matrix: torch.Tensor, lanes: torch.Tensor) -> torch.Tensor:
    return matrix.gather(1, lanes.expand(len(matrix), -1))
