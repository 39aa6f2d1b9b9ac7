"""Machine code for one whole step of a small network, which keeps its rows in vector registers.

The interpreter loads and stores every row at every instruction. Generating code takes a few hundredths of a
second, and serves all programs of the same outline, since their constants are read as it runs.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba.core.codegen import get_host_cpu_features

from torchfv.engine.code import program as pg
from torchfv.engine.numba.kernels.vectors import WIDTH
from torchfv.engine.numba.move_order import MoveOrder
from torchfv.engine.numba.vector_code import DOUBLE, SPAN, WHOLE, Vector, Vectors

_MOST_COUNTERS, _MOST_LINES = 24, 400
"""More counters would not stay in the registers, and more lines take over a tenth of a second to generate."""
_PLAIN_CONSTANTS = (0.0, 1.0, -1.0, np.inf, -np.inf)
"""These are written into the code, where most of them cost nothing."""
_ARGUMENTS = 13
_Body = Callable[[ir.Value, list[Vector], ir.Block], list[Vector]]
"""Of a loop. It takes a vector's first lane, some sums and a block to stop at, and returns the new sums."""
_generating = threading.Lock()


class Fused(NamedTuple):
    """The `address` of a function for `kernels.fused.advance`, or zero, and the `owner` of its memory."""

    address: int = 0
    owner: Any = None


class _Outline(NamedTuple):
    """All that the code depends on. Lines are instructions, with None for each constant that is read."""

    lines: tuple[tuple, ...]
    score: tuple[tuple, ...]
    counters: int
    moves: tuple[tuple[int, tuple], ...]
    """In the order in which a draw picks among them: the row of the rate, and the updates."""
    clocked: int
    tallies: tuple[int, ...]
    fault: int


def fuse(program: pg.Program, score: pg.Code, order: MoveOrder) -> Fused:
    """The code for a step of `program` that ends by running `score`, unless the interpreter must run them."""
    ops = np.concatenate([program.code.ops[:, 0], score.ops[:, 0]])
    small = program.counters <= _MOST_COUNTERS and len(ops) + len(program.updates.amounts) <= _MOST_LINES
    plain = not len(program.drifts) and not len(program.perceptron.sizes)
    if not (small and plain and set(ops.tolist()) <= set(Vectors.OPS)):
        return Fused()
    firsts, rows, amounts = (part.tolist() for part in program.updates)
    updates = [(*pair, amount) for pair, amount in zip(rows, amounts, strict=True)]
    moves = tuple(
        (program.moves + at, tuple(updates[firsts[at] : firsts[at + 1]])) for at in order.moves.tolist()
    )
    lines, tallies = _lines(program.code), tuple(program.tallies.tolist())
    outline = _Outline(lines, _lines(score), program.counters, moves, order.clocked, tallies, program.fault)
    with _generating:
        return _generate(outline)


def _lines(code: pg.Code) -> tuple[tuple, ...]:
    return tuple(
        (*op, *(number if number in _PLAIN_CONSTANTS else None for number in numbers))
        for op, numbers in zip(code.ops.tolist(), code.constants.tolist(), strict=True)
    )


@lru_cache(maxsize=256)
def _generate(outline: _Outline) -> Fused:
    module = ir.Module()
    module.triple = binding.get_process_triple()
    _StepWriter(ir.Function(module, ir.FunctionType(WHOLE, [WHOLE] * _ARGUMENTS), "step"), outline).write()
    machine = binding.Target.from_triple(module.triple).create_target_machine(
        cpu=binding.get_host_cpu_name(), features=get_host_cpu_features(), opt=1, jit=True
    )
    owner = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    owner.finalize_object()
    return Fused(owner.get_function_address("step"), owner)


class _StepWriter:
    """Writes the function. `kernels.fused.advance` says what it takes and does."""

    def __init__(self, function: ir.Function, outline: _Outline) -> None:
        self.function = function
        self.outline = outline
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.vectors = Vectors(self.builder)
        self.rows, self.stride, self.size, self.draws, self.sums, self.flags = function.args[:6]
        self.code, self.score = (function.args[6], function.args[7]), (function.args[8], function.args[9])
        self.ceiling, self.weight, self.unlikely = (
            self.vectors.repeat(self.builder.bitcast(bits, DOUBLE)) for bits in function.args[10:]
        )

    def write(self) -> None:
        """One loop moves the particles, as far as any fault, and another scores those."""
        places = range(0, WIDTH * (1 + len(self.outline.tallies)), WIDTH)
        done, sums = self._loop(self._move, self.size, [self.vectors.load(self.sums, at) for at in places])
        for place, total in zip(places, sums, strict=True):
            self.vectors.store(total, self.sums, place)
        if self.outline.score:
            self._loop(self._score, done, [])
        self.builder.ret(done)

    def _loop(self, body: _Body, size: ir.Value, sums: list[Vector]) -> tuple[ir.Value, list[Vector]]:
        """Run `body` on each vector. Return the lane that was reached, and the `sums` that it has kept."""
        builder, entry = self.builder, self.builder.block
        head, turn, end = (self.function.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        firsts = [WHOLE(0), *(total.value for total in sums)]
        lane, *kept = (builder.phi(first.type) for first in firsts)
        sums = [Vector(builder, total) for total in kept]
        builder.cbranch(builder.icmp_signed("<", lane, size), turn, end)
        builder.position_at_end(turn)
        nexts = [builder.add(lane, WHOLE(SPAN)), *(total.value for total in body(lane, sums, end))]
        for phi, first, later in zip([lane, *kept], firsts, nexts, strict=True):
            phi.add_incoming(first, entry)
            phi.add_incoming(later, builder.block)
        builder.branch(head)
        builder.position_at_end(end)
        return lane, sums

    def _load(self, lane: ir.Value) -> dict[int, Vector]:
        rows = (pg.SCORE, *range(pg.STATE, pg.STATE + self.outline.counters))
        loaded = {row: self.vectors.load(self.rows, self._place(row, lane)) for row in rows}
        return {pg.ONE: self.vectors.number(1.0), **loaded}

    def _place(self, row: int, lane: ir.Value) -> ir.Value:
        return self.builder.add(self.builder.mul(self.stride, WHOLE(row - pg.SCORE)), lane)

    def _move(self, lane: ir.Value, sums: list[Vector], stop: ir.Block) -> list[Vector]:
        vectors, outline, w = self.vectors, self.outline, self._load(lane)
        vectors.run(outline.lines, *self.code, w)
        if outline.fault != pg.ONE:
            sound = self.function.append_basic_block()
            self.builder.cbranch(w[outline.fault].differs(0.0).any(), stop, sound)
            self.builder.position_at_end(sound)
        present, total = vectors.first(self.builder.sub(self.size, lane)), w[pg.TOTAL]
        inside = present & (w[pg.SCORE] < self.ceiling)
        hold = inside.choose(self.weight, 0.0) / (total > 0.0).choose(total, 1.0)
        rows = pg.ONE, *outline.tallies
        sums = [before.plus_product(w[row], hold) for before, row in zip(sums, rows, strict=True)]
        draw = vectors.load(self.draws, lane)
        pick = total * (self._run_clocks(lane, inside, draw, w) if outline.clocked else draw)
        picked = reached = vectors.number(0.0)
        waiting = present
        after = {row: w[row] for row in range(pg.STATE, pg.STATE + outline.counters)}
        for rate, updates in outline.moves:
            reached += w[rate]
            fires = waiting & (pick < reached)
            picked, waiting = fires.choose(w[rate], picked), waiting & ~fires
            for row, source, amount in updates:
                after[row] = fires.choose(after[row] + w[source] * amount, after[row])
        for row, values in after.items():
            vectors.store(values, self.rows, self._place(row, lane))
        if outline.score:
            vectors.store_flags(inside & (picked >= self.unlikely * total), self.flags, lane)
        return sums

    def _run_clocks(self, lane: ir.Value, inside: Vector, draw: Vector, w: dict[int, Vector]) -> Vector:
        """As in `kernels.array_rqmc`. Returns the draw that picks the move."""
        vectors, place, total = self.vectors, self._place(pg.STATE + self.outline.counters, lane), w[pg.TOTAL]
        slow = sum((w[rate] for rate, _ in self.outline.moves[: self.outline.clocked]), vectors.number(0.0))
        chance = (inside & (slow < self.unlikely * total)).choose(slow / total, 0.0)
        clock, others = vectors.load(self.rows, place), w[pg.ONE] - chance
        rings = clock < chance
        vectors.store(rings.choose(draw, (clock - chance) / others), self.rows, place)
        return rings.choose(clock, chance + draw * others)

    def _score(self, lane: ir.Value, sums: list[Vector], _: ir.Block) -> list[Vector]:
        vectors, w = self.vectors, self._load(lane)
        vectors.run(self.outline.score, *self.score, w)
        vectors.store(w[pg.SCORE], self.rows, lane)
        exits = vectors.load_flags(self.flags, lane) & (w[pg.SCORE] >= self.ceiling)
        vectors.store_flags(exits, self.flags, lane)
        return sums
