"""`Engine.segment` for a network. A block of particles takes each step together, as `kernels.tilting` says.

Both loops add the integrals of the time and the tallies to `sums` `[replica, 1 + tally, part]`, and return
the events. They differ in how they find the rates: `in_lanes` afresh, and `in_slots` only the stale ones.
"""

import numpy as np

from torchfv.arrays import Bools, Floats, Ints
from torchfv.engine.code.dependencies import END, Dependencies, Scoring
from torchfv.engine.code.program import GAP, HOLD, PICK, SCRATCH, STATE, TOTAL, Code, Program
from torchfv.engine.numba.kernels import tilting
from torchfv.engine.numba.kernels.lanes import (
    LANES,
    aligned,
    copy,
    inlined,
    inner,
    kernel,
    uniform,
    workspace,
)
from torchfv.engine.numba.kernels.moves import add_tallies, find_rates
from torchfv.engine.numba.kernels.slots import (
    Slots,
    add_up,
    elapse,
    empty_slots,
    leave,
    make,
    occupy,
    pick,
    plant,
)
from torchfv.engine.numba.kernels.tilting import GAIN, LEFT, RAISED, STAY, WORTH, Lanes, SegmentJob

_SLOTS = 8
"""Enough for the processor to work on one particle while it waits for another."""


@kernel
def in_lanes(program: Program, job: SegmentJob, sums: Floats, alarm: Bools) -> int:
    """For a network that is small, or in which a move changes many rates."""
    moves, each, priced = len(job.climbs[0]) - 1, len(job.states) // len(sums), np.flatnonzero(job.prices[1:])
    w, gains, block = workspace(program.height), aligned(moves, LANES), tilting.empty_block(job, LANES)
    rates, own, events = w[program.moves : program.moves + moves], block.accounts, 0
    tallies = program.tallies[: 0 if len(job.spans) else len(program.tallies)]
    for replica in range(len(sums)):
        for first in range(replica * each, (replica + 1) * each, LANES):
            n, begins = min(LANES, (replica + 1) * each - first), True
            tilting.load(job, block, w, first, n)
            while n:
                find_rates(program, w, n)
                for i in range(n if begins else 0):
                    tilting.force(job, first + i, rates[:, i], gains[:, i])
                _survey(program.tallies, job.prices, priced, rates, gains, own, w, n)
                tilting.stay(job, block, w, program.drifts, events, begins, n)
                copy(own, STAY, 0, w, HOLD, 0, 1, n)
                add_tallies(tallies, sums[replica], w, n)
                _jump(program, job, events, rates, gains, block, w, n)
                tilting.weigh(job, block, n)
                events, begins = events + n, False
                for i in range(n - 1, -1, -1):
                    if not own[LEFT, i] or alarm[0]:
                        n -= 1
                        tilting.retire(job, block, w, i, n)
                        copy(w, STATE, n, w, STATE, i, job.ends.shape[1], 1)
                        copy(gains, 0, n, gains, 0, i, moves, 1)
    return events


@inner
def _survey(
    tallies: Ints, prices: Floats, priced: Ints, rates: Floats, gains: Floats, own: Floats, w: Floats, n: int
) -> None:
    """Fill in the total rates, plain and tilted, and the priced rate."""
    for i in range(n):
        own[tilting.TOTAL, i], own[RAISED, i], own[WORTH, i] = w[TOTAL, i], 0.0, prices[0]
    for move in range(len(rates)):
        for i in range(n):
            own[RAISED, i] += gains[move, i] * rates[move, i]
    for tally in priced:
        row, price = np.uint64(tallies[tally]), prices[1 + tally]
        for i in range(n):
            own[WORTH, i] += price * abs(w[row, i])


@inlined
def _jump(
    program: Program,
    job: SegmentJob,
    drawn: int,
    rates: Floats,
    gains: Floats,
    block: Lanes,
    w: Floats,
    n: int,
) -> None:
    """Draw a move in each running lane, and make it."""
    own, (firsts, rows, amounts) = block.accounts, program.updates
    _draw(job, drawn, rates, gains, own, w, n)
    for i in range(n):
        move = np.uint64(min(w[GAP, i], len(rates) - 1))
        block.moves[i], own[GAIN, i] = move, gains[move, i]
        if (own[LEFT, i] > 0) & (rates[move, i] > 0):  # Rounding may miss every move.
            for entry in range(np.uint64(firsts[move]), np.uint64(firsts[move + np.uint64(1)])):
                w[np.uint64(rows[entry, 0]), i] += amounts[entry] * w[np.uint64(rows[entry, 1]), i]


@inner
def _draw(job: SegmentJob, drawn: int, rates: Floats, gains: Floats, own: Floats, w: Floats, n: int) -> None:
    """Count in GAP the moves that each lane's draw passes."""
    for i in range(n):
        w[SCRATCH, i], w[GAP, i] = tilting.is_plain(job, drawn + i), 0.0
    for i in range(n):
        total = own[tilting.TOTAL, i] if w[SCRATCH, i] else own[RAISED, i]
        w[PICK, i] = uniform(np.uint64(job.seed), drawn + i) * total
    for move in range(len(rates)):
        for i in range(n):
            gain = gains[move, i]
            w[PICK, i] = rest = w[PICK, i] - rates[move, i] * (1.0 if w[SCRATCH, i] else gain)
            w[GAP, i] += 1.0 if rest >= 0 else 0.0


@kernel
def in_slots(
    program: Program,
    job: SegmentJob,
    sums: Floats,
    alarm: Bools,
    graph: Dependencies,
    no_score: Code,
    unscored: Scoring,
) -> int:
    """For a large network whose moves each touch a small part of it.

    The slot `_SLOTS` further on than a particle's holds only the tree of its tilted rates.
    """
    moves, each, priced = len(job.climbs[0]) - 1, len(job.states) // len(sums), np.flatnonzero(job.prices[1:])
    slots, block = empty_slots(program, graph, 2 * _SLOTS), tilting.empty_block(job, _SLOTS)
    gains, rows, own, events = np.empty((_SLOTS, moves)), slots.w[:, :, 0].T, block.accounts, 0
    turns, picks, nothing = np.empty((2, _SLOTS), np.uint32), np.empty(_SLOTS), np.zeros((0, 1))
    for replica in range(len(sums)):
        for first in range(replica * each, (replica + 1) * each, _SLOTS):
            n, begins = min(_SLOTS, (replica + 1) * each - first), True
            tilting.load(job, block, rows, first, n)
            for i in range(n):
                occupy(program, no_score, moves, nothing, 0, slots, i)
                tilting.force(job, first + i, slots.trees[i, graph.leaves :], gains[i])
                for move in range(moves):
                    leaf = graph.leaves + move
                    slots.trees[_SLOTS + i, leaf] = gains[i, move] * slots.trees[i, leaf]
                plant(slots.trees[_SLOTS + i], moves)
                own[WORTH, i] = _worth(program, job.prices, priced, slots.w[i])
            while n:
                for i in range(n):
                    slot = block.slots[i]
                    own[tilting.TOTAL, i], own[RAISED, i] = (
                        slots.trees[slot, 1],
                        slots.trees[_SLOTS + slot, 1],
                    )
                    turns[0, i] = slot + _SLOTS * (not tilting.is_plain(job, events + i))
                tilting.stay(job, block, rows, program.drifts, events, begins, n)
                pick(np.uint64(job.seed), events, slots, turns[0], picks, block.moves, n)
                _make_all(
                    program, job, graph, no_score, unscored, priced, sums[replica], slots, gains, block, n
                )
                tilting.weigh(job, block, n)
                events, begins = events + n, False
                for i in range(n - 1, -1, -1):
                    if not own[LEFT, i] or alarm[0]:
                        n -= 1
                        leave(program, sums[replica], slots, block.slots[i])
                        tilting.retire(job, block, rows, i, n)
                        block.slots[i] = block.slots[n]
    return events


@inner
def _make_all(
    program: Program,
    job: SegmentJob,
    graph: Dependencies,
    no_score: Code,
    unscored: Scoring,
    priced: Ints,
    sums: Floats,
    slots: Slots,
    gains: Floats,
    block: Lanes,
    n: int,
) -> None:
    """Let the stays pass, make the moves of the running lanes, and bring both trees up to date."""
    own, stale = block.accounts, graph.stale.entries
    for i in range(n):
        slot, move = block.slots[i], np.uint64(min(block.moves[i], gains.shape[1] - 1))
        block.moves[i], own[GAIN, i] = move, gains[slot, move]
        elapse(slots, slot, own[STAY, i])
        if not own[LEFT, i]:
            continue
        nodes, tilted = (
            make(program, no_score, graph, unscored, move, sums, slots, slot),
            np.uint32(_SLOTS + slot),
        )
        at = np.int64(nodes) - 2  # The rates that have changed are listed before the nodes.
        while stale[nodes] != END and stale[np.uint64(at)] != END:
            leaf = np.uint64(graph.leaves) + stale[np.uint64(at)]
            slots.trees[tilted, leaf], at = (
                gains[slot, stale[np.uint64(at)]] * slots.trees[slot, leaf],
                at - 1,
            )
        add_up(graph, nodes, slots, slot)
        add_up(graph, nodes, slots, tilted)
        tally, charged = np.uint64(graph.stale.firsts[move]), own[WORTH, i] != job.prices[0]
        while stale[tally] != END:
            price, row = job.prices[np.uint64(1 + stale[tally])], np.uint64(program.tallies[stale[tally]])
            tally, charged = tally + np.uint64(1), charged | (price * slots.w[slot, row, 0] != 0)
        if charged:
            own[WORTH, i] = _worth(program, job.prices, priced, slots.w[slot])


@inlined
def _worth(program: Program, prices: Floats, priced: Ints, w: Floats) -> float:
    """What accrues per unit time, at the prices."""
    worth = prices[0]
    for tally in priced:
        worth += prices[1 + tally] * abs(w[program.tallies[tally], 0])
    return worth
