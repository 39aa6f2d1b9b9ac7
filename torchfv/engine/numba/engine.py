"""The engine of the compiled backend: Numba loops over lanes, on threads."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor, nn

from torchfv.arrays import Floats, Ints
from torchfv.engine.code.dependencies import (
    Dependencies,
    Scoring,
    dependencies,
    is_sparse,
    may_be_sparse,
    scoring,
)
from torchfv.engine.code.policy import PolicyForm
from torchfv.engine.code.program import Code, Fault, Program, column_totals
from torchfv.engine.code.translate import translate
from torchfv.engine.columns import COST, TIME, Columns
from torchfv.engine.interface import Gap, Jumps, Step, refuse_actions
from torchfv.engine.numba.fusion import Fused, fuse
from torchfv.engine.numba.kernels import array_rqmc, chains, couple, jumps, sparse_walk, tilting
from torchfv.engine.numba.kernels import segment as segments
from torchfv.engine.numba.kernels.lanes import LANES
from torchfv.engine.numba.kernels.sampling import WalkJob
from torchfv.engine.numba.kernels.vectors import WIDTH
from torchfv.engine.numba.move_order import MoveOrder, move_order
from torchfv.engine.score import Score, score_code
from torchfv.engine.segment import Moved, Segment
from torchfv.engine.walk import Band, Particles, Trace, Walk
from torchfv.jit import call
from torchfv.model.model import Model
from torchfv.model.network import Network
from torchfv.model.simulator import Simulator
from torchfv.policies.perceptron import NeuralRule
from torchfv.runtime import Item, Outcome, Runtime
from torchfv.threads import Threads

_PAIRS_PER_TASK = 32 * LANES
_FEW_MOVES = 64
"""An event takes about a nanosecond for each move."""
_LOADING = 48
"""Setting a particle up to run by itself takes about as long as so many steps in lanes."""
_BATCH_NUMBERS = 2**15
"""In the rows of a batch of excursions. A larger one is more evenly spread, but leaves the second cache."""


class CompiledEngine:
    """Runs a network under a policy that needs no call of Python. Results do not depend on the threads."""

    system: Network | Simulator
    model: Model | None
    compiled = True
    chains = 2 * LANES
    patience = 2**20

    def __init__(self, system: Network, policy: nn.Module, form: PolicyForm, runtime: Runtime) -> None:
        self.system, self.policy, self._runtime = system, policy, runtime
        self.model = self._model = system.model
        self.columns, self.initial = Columns.of(self._model), self._model.initial
        self._threads = Threads(runtime.threads)
        self._program = functools.cache(functools.partial(translate, self._model, form))
        self._guide = functools.lru_cache(64)(functools.partial(_guide, self._model, self._program))
        self.fast = not isinstance(form, NeuralRule) and len(self._model.moves) <= _FEW_MOVES
        # A kept visit costs about two events a move.
        moves = max(len(self._model.moves), 1)
        self.sampled = float(np.clip(0.4 / moves, 0.002, 0.06))
        # No ratio of round rates equals this, so the ways of adding up the rates agree on which are below it.
        self._unlikely = min(math.exp(-4), math.exp(-1) / moves)

    @functools.cached_property
    def _sparse(self) -> tuple[Program, Dependencies] | None:
        """A program without marks and its graph, if particles are best followed one at a time."""
        if not may_be_sparse(self._program(0)):
            return None
        program = self._program(0, reuse=False)
        return (program, dependencies(program)) if is_sparse(program) else None

    @functools.cached_property
    def _brief(self) -> Program:
        """The program with only the tallies of the cost."""
        whole = self._program(0)
        needed = whole.to_columns[COST, 1:] != 0
        weights = np.ascontiguousarray(whole.to_columns[[TIME, COST]][:, np.r_[True, needed]])
        return whole._replace(tallies=whole.tallies[needed], to_columns=weights)

    def spread(
        self, work: Callable[[Sequence[Item]], list[Outcome]], items: Sequence[Item], events: float = math.inf
    ) -> list[Outcome]:
        return self._threads.map(lambda item: work([item])[0], items)

    def walk(self, band: Band, walks: Sequence[Walk]) -> list[Trace]:
        return [self._walk(band, one) for one in walks]

    def _walk(self, band: Band, one: Walk) -> Trace:
        starts, counters = one.starts, one.starts.counters
        program, guide = self._program(len(starts.marks)), self._guide(band.score, len(starts.marks))
        job = WalkJob(
            float(band.floor),
            float(band.ceiling),
            float(band.edge),
            int(one.steps),
            int(one.excursions),
            int(one.samples),
            float(one.sampling),
            int(one.seed),
            self._unlikely if band.edge else math.inf,
            guide.order.clocked,
            guide.fused.address,
        )
        rows = _with_room(starts.rows) if one.excursions else np.ascontiguousarray(starts.rows)
        weights = np.ascontiguousarray(starts.weights)
        arguments = job, rows, self._runtime.alarm, guide.code
        if self._sparse and not len(starts.marks) and (one.excursions or one.steps >= _LOADING):
            sparse, graph = self._sparse
            more = graph, guide.scoring, guide.order.steering
            walked = self._call(sparse_walk.walk, sparse, *arguments, weights, *more)
        elif band.score is None:
            walked = self._call(chains.walk, program, *arguments)
        else:
            most = max(_BATCH_NUMBERS // len(rows) // LANES, 1) * LANES
            walked = self._call(array_rqmc.walk, program, *arguments, weights, guide.order.moves, most)
        sums, sample, exits, drawn, ends, events, steps = walked
        scale = float(weights.sum()) / one.excursions if one.excursions else 1.0
        prices = (
            np.zeros(len(program.tallies)) if band.prices is None else band.prices @ program.to_columns[:, 1:]
        )
        found = job.ceiling, job.unlikely, sample, exits, drawn
        worth, exits, count = self._call(
            jumps.expand, program, guide.code, *found, scale, prices, guide.scoring.moves
        )
        self._runtime.spend(events)
        return Trace(
            totals=program.to_columns @ (scale * sums.sum(1)),
            visits=Particles(sample[:-1], worth[0], counters),
            times=worth[1],
            values=worth[2],
            exits=Particles(exits[:-1, :count], exits[-1, :count], counters),
            ends=Particles(ends, np.full(ends.shape[1], scale), counters),
            events=events,
            drawn=drawn,
            splitting=events / steps if steps else 1.0,
        )

    def segment(self, segment: Segment) -> Moved:
        sparse = None if segment.marks else self._sparse
        program = sparse[0] if sparse else self._program(segment.marks)
        spans = torch.zeros(0).double() if segment.spans is None else segment.spans
        gains = torch.zeros(0, 0) if segment.gains is None else segment.gains.float()
        given = segment.states, segment.weights.flatten(), segment.steps, spans, gains, segment.forced
        climbs = csr_array((len(self._model.moves), 0)) if segment.climbs is None else segment.climbs
        size, width = len(segment.states), program.counters + segment.marks
        found = np.empty((size, width)), np.empty((size, width)), np.empty((tilting.CHARGE + 1, size))
        arrays: list[Any] = [tensor.contiguous().numpy() for tensor in given]
        rows = climbs.indptr.astype(np.int64), climbs.indices.astype(np.int64), climbs.data
        prices = np.abs(segment.prices) @ np.abs(program.to_columns)
        job = tilting.SegmentJob._make([*arrays, prices, rows, climbs.shape[1], segment.seed, *found])
        sums, alarm = np.zeros((len(segment.weights), 1 + len(program.tallies), WIDTH)), self._runtime.alarm
        if sparse:
            more = sparse[1], *self._guide(None, 0)[:2]
            self._runtime.spend(self._call(segments.in_slots, program, job, sums, alarm, *more))
        else:
            self._runtime.spend(self._call(segments.in_lanes, program, job, sums, alarm))
        ends, visits, (ratios, elapsed, values, times, counts, charges) = map(torch.from_numpy, found)
        totals = column_totals(program.to_columns, sums.sum(2).T).T
        return Moved(ends, ratios, elapsed, values, visits, times, counts, (segment.states,), charges, totals)

    def step(self, states: Tensor, seed: int, actions: Tensor | None = None, brief: bool = False) -> Step:
        refuse_actions(actions)
        program = self._brief if brief else self._program(0)
        after, sums = self._call(
            jumps.step, program, np.ascontiguousarray(states.numpy().T, float), int(seed)
        )
        self._runtime.spend(len(states))
        return Step(torch.from_numpy(after.T), torch.from_numpy(column_totals(program.to_columns, sums).T))

    def branch(self, states: Floats) -> Jumps:
        program, size = self._program(0), states.shape[1]
        visits, prices = np.ones((len(states) + 3, size)), np.zeros(len(program.tallies))
        moves = np.arange(len(self._model.moves))
        visits[1], visits[2:-1] = np.arange(size), states
        none = np.zeros((len(visits), 0))
        _, exits, count = self._call(
            jumps.expand, program, score_code(None), -np.inf, np.inf, visits, none, 0, 1.0, prices, moves
        )
        exits = exits[:, :count].copy()
        totals = self.step(torch.from_numpy(states.T), 0).totals.numpy().T
        return Jumps(exits[1].astype(np.int64), exits[2:-1], exits[-1], totals)

    def couple(
        self, left: Floats, right: Floats, seed: int, max_steps: int, actions: tuple[Ints, Ints] | None = None
    ) -> Gap:
        program, size = self._program(0), left.shape[1]
        firsts = range(0, max(size, 1), _PAIRS_PER_TASK)
        seeds = np.random.default_rng(seed).integers(2**63, size=len(firsts)).tolist()

        def run(first: int, seed: int) -> tuple:
            sides = (
                np.array(side[:, first : first + _PAIRS_PER_TASK], float, order="C") for side in (left, right)
            )
            return self._call(couple.couple, program, *sides, seed, int(max_steps), self._runtime.alarm)

        parts = self._threads.map(lambda task: run(*task), list(zip(firsts, seeds, strict=True)))
        gaps, met, lefts, rights, events = zip(*parts, strict=True)
        self._runtime.spend(sum(events))
        return Gap(np.hstack(gaps), np.zeros(size), np.hstack(met), np.hstack(lefts), np.hstack(rights))

    def _call(self, kernel: Any, program: Program, *arguments: Any) -> Any:
        try:
            return call(self._runtime, kernel, program, *arguments)
        except Fault:
            raise self._model.fault_at(program.faulty.copy()) from None


def _with_room(rows: Floats) -> Floats:
    """A contiguous matrix whose first columns are `rows`. Exits lie in one already, which spares a copy."""
    whole = rows.base
    if isinstance(whole, np.ndarray) and whole.flags.c_contiguous:
        layouts = ((one.ctypes.data, one.strides, one.dtype) for one in (whole, rows))
        if len(set(layouts)) == 1:
            return whole[: len(rows)]
    return np.ascontiguousarray(rows)


class _Guide(NamedTuple):
    """What the walks need to know of a score."""

    code: Code
    scoring: Scoring
    order: MoveOrder
    fused: Fused


def _guide(model: Model, program: Callable[[int], Program], score: Score | None, marks: int) -> _Guide:
    """A score without landmarks is only being tried, for less time than fusing would take."""
    code, order = score_code(score), move_order(model, score)
    fused = fuse(program(marks), code, order) if score is None or score.landmarks is not None else Fused()
    return _Guide(code, scoring(code, program(0)), order, fused)
