"""Compiled passes that find the rates of a network's moves, tally the stay, and make a move.

A call copies every field of its arguments, so what takes a whole `Program` in the inner loop is inlined.
"""

import numpy as np

from torchfv.arrays import Floats, Ints
from torchfv.engine.code.program import HOLD, ONE, PICK, SCORE, STATE, TOTAL, Fault, Program, Updates
from torchfv.engine.numba.kernels.lanes import inlined, inner, run_lines
from torchfv.engine.numba.kernels.perceptron import forward
from torchfv.engine.numba.kernels.vectors import WIDTH, add_products


@inlined
def find_rates(program: Program, w: Floats, n: int) -> None:
    """Run the program."""
    if len(program.perceptron.sizes):
        run_lines(program.code, 0, program.perceptron.line, w, n)
        forward(program.perceptron, program.outputs, w, n)
    run_lines(program.code, program.perceptron.line, len(program.code.ops), w, n)
    check(program, w, n)


@inlined
def check(program: Program, w: Floats, n: int) -> None:
    """If a check fails in some lane, leave its state in `program.faulty` and raise."""
    if program.fault != ONE:
        row, faults = np.uint64(program.fault), 0
        for i in range(n):
            faults += w[row, i] != 0
        for i in range(n if faults else 0):
            if w[row, i] != 0:
                for counter in range(program.counters):
                    program.faulty[counter] = w[STATE + counter, i]
                raise Fault


@inner
def tally_stay(tallies: Ints, ceiling: float, weight: float, sums: Floats, w: Floats, n: int) -> None:
    """Add the mean stay in the present state, and what accrues in it, for the lanes below the ceiling."""
    for i in range(n):
        total = w[TOTAL, i]
        w[HOLD, i] = (weight if w[SCORE, i] < ceiling else 0.0) / (total if total > 0 else 1.0)
    add_tallies(tallies, sums, w, n)


@inner
def add_tallies(tallies: Ints, sums: Floats, w: Floats, n: int) -> None:
    """Add the times in HOLD, and what accrues in them."""
    blocks = (n + WIDTH - 1) // WIDTH
    for i in range(n, blocks * WIDTH):
        w[HOLD, i] = 0.0
    add_products(sums, 0, w, (ONE,), HOLD, blocks)
    whole = len(tallies) // 3 * 3  # Three sums at a time fill the registers of AVX2.
    for at in range(0, whole, 3):
        add_products(sums, 1 + at, w, (tallies[at], tallies[at + 1], tallies[at + 2]), HOLD, blocks)
    if len(tallies) == whole + 1:
        add_products(sums, 1 + whole, w, (tallies[whole],), HOLD, blocks)
    elif len(tallies) == whole + 2:
        add_products(sums, 1 + whole, w, (tallies[whole], tallies[whole + 1]), HOLD, blocks)


@inlined
def mark_stay(program: Program, w: Floats, n: int) -> None:
    """Add to the marks the derivative of the log holding time. A move adds that of its own log rate."""
    for mark in range(len(program.drifts)):
        row, drift = np.uint64(STATE + program.counters + mark), np.uint64(program.drifts[mark])
        for i in range(n):
            w[row, i] -= w[drift, i] / max(w[TOTAL, i], 1e-300)


@inlined
def fire(updates: Updates, move: int, rate: int, span: int, w: Floats, n: int) -> None:
    """Make a move where 0 <= PICK < row `rate`, and take row `span` off PICK, ready for the next move."""
    r, s, last = np.uint64(rate), np.uint64(span), updates.firsts[move + 1] - 1
    for entry in range(updates.firsts[move], last + 1):
        row, source = np.uint64(updates.rows[entry, 0]), np.uint64(updates.rows[entry, 1])
        amount = updates.amounts[entry]
        if source != ONE:
            for i in range(n):
                step = amount * w[source, i]
                w[row, i] += step if (w[PICK, i] >= 0) & (w[PICK, i] < w[r, i]) else 0.0
        elif entry < last:
            for i in range(n):
                w[row, i] += amount if (w[PICK, i] >= 0) & (w[PICK, i] < w[r, i]) else 0.0
        else:
            for i in range(n):
                pick = w[PICK, i]
                w[row, i] += amount if (pick >= 0) & (pick < w[r, i]) else 0.0
                w[PICK, i] = pick - w[s, i]
            return
    for i in range(n):
        w[PICK, i] -= w[s, i]


@inner
def fire_all(updates: Updates, first: int, order: Ints, w: Floats, n: int) -> None:
    """Make the move that PICK falls in, given the rates in the rows from `first` and the moves' `order`."""
    for move in order:
        fire(updates, move, first + move, first + move, w, n)
