"""The straight-line code that both backends run.

The code works on a matrix with a column for each particle. Every instruction is one branch-free pass along
its rows, so one compiled interpreter serves all networks, and torch runs the same code on any device.
"""

from __future__ import annotations

from collections import namedtuple
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchfv.arrays import Floats, Ints
from torchfv.model.expressions.functions import FUNCTIONS

# Fixed rows. Those from SCORE to the last mark are the rows of `Particles`.
ONE, TOTAL, HOLD, PICK, GAP, SCRATCH, LOAD, SCORE, ORIGIN, STATE = range(10)

# An instruction (op, d, a, b, p, q, r) writes the row d from the rows a and b, and the constants p, q and r.
# Row d is never a or b, since a loop whose rows overlap is not vectorised.
SET = 0  # d = p * a + q * b
ADD = 1  # d = d + p * a + q * b
GATE = 2  # d = r * b where p <= a <= q, and 0 elsewhere; b is finite
SERVE = 3  # d = p * min(a, q)
MULTIPLY = 4  # d = p * a * b
FILL = 5  # d = p
CHOOSE = 6  # d = b where a is not 0
RAMP = 7  # d = clip(p * a + q, 0, 1)
LOGISTIC = 8  # d = 1 / (1 + exp(-a))
LOOK_UP = 9  # d = lookup[a + p]
CELL = 10  # d = b * p + clip(floor(a) - q, 0, p - 1)
GROW = 11  # d = b * exp(min(p * a + q, r))
SINGLE = 12  # d = a, rounded to single precision
DIVIDE, POWER, MIN, MAX = range(13, 17)  # d = f(a, b)
Unary = namedtuple("Unary", FUNCTIONS)  # type: ignore[misc]
UNARY: Any = Unary(*range(17, 17 + len(FUNCTIONS)))  # d = f(a)

UNITS = 4
"""The units of a layer that are computed together: their sums fill half the registers of AVX2."""
MAX_EXPONENT = 709.0
"""The largest whole number whose exponential is finite."""
_FEW_TALLIES = 32
"""Up to this many, a dense product is faster than a sparse one."""


class Fault(Exception):
    """A compiled loop met a state in which one of the model's checks fails."""


class Code(NamedTuple):
    ops: Ints  # [instruction, (op, d, a, b)]
    constants: Floats  # [instruction, (p, q, r)]
    lookup: Floats


class Updates(NamedTuple):
    """What the moves do. Each entry adds its amount times its source row to a counter's row, or a mark's."""

    firsts: Ints  # [move + 1] where each move's entries start
    rows: Ints  # [entry, (changed, source)]
    amounts: Floats  # [entry]


class Perceptron(NamedTuple):
    """The layers of a neural policy, each padded to a multiple of `UNITS`. It has none for other policies."""

    sizes: Ints  # [1 + layer]
    weights: NDArray[np.float32]
    """For each group of units, their biases and then their weights for each input in turn."""
    line: int
    """The instructions before this one fill the rows from `inputs`, and the others read its `columns`."""
    inputs: int
    columns: int
    scratch: int
    """The rows from this one to the last hold the activations."""


class Program(NamedTuple):
    """After `code` has run, TOTAL holds the rate of all moves together."""

    code: Code
    height: int
    counters: int
    outputs: int
    """The first of the rows that the backend fills, by calling a module or by running the perceptron."""
    perceptron: Perceptron
    moves: int
    """The first of the rows that hold the rates of the moves."""
    updates: Updates
    drifts: Ints
    """`[mark]`: the rows that hold the derivatives of TOTAL."""
    tallies: Ints
    """The rows whose integrals over time are kept."""
    to_columns: Floats  # [column, 1 + tally], applied to the time and those integrals
    fault: int
    """A row that is not zero where a check fails; ONE stands for none."""
    faulty: Floats
    """`[counter]`: where a compiled loop leaves the state that made it raise `Fault`."""


def column_totals(to_columns: Floats, integrals: Floats) -> Floats:
    """`to_columns @ integrals` for many particles. Most columns of a large network read only one tally."""
    if to_columns.shape[1] <= _FEW_TALLIES:
        return to_columns @ integrals
    from scipy.sparse import csr_array

    return csr_array(to_columns) @ integrals


class Writer:
    """Collects instructions. Those made by `new` get provisional rows, numbered below zero until `allocate`.

    Args:
        height: the rows that are taken already.
    """

    def __init__(self, height: int) -> None:
        self.height = height
        self._ops: list[tuple[int, int, int, int]] = []
        self._constants: list[tuple[float, float, float]] = []
        self._lookup = [np.zeros(1)]

    @property
    def lines(self) -> int:
        """The instructions so far."""
        return len(self._ops)

    def rows(self, count: int = 1) -> int:
        """Take `count` rows for good, and return the first."""
        self.height += count
        return self.height - count

    def store(self, values: Floats) -> int:
        """Add `values` to the lookup table, and return the place of the first."""
        self._lookup.append(values.ravel())
        return sum(map(len, self._lookup[:-1]))

    def emit(
        self, op: int, d: int, a: int = ONE, b: int = ONE, p: float = 0, q: float = 0, r: float = 0
    ) -> None:
        self._ops.append((op, d, a, b))
        self._constants.append((p, q, r))

    def new(
        self,
        op: int,
        a: int = ONE,
        b: int = ONE,
        p: float = 0,
        q: float = 0,
        r: float = 0,
        into: int | None = None,
    ) -> int:
        """Emit an instruction that fills `into`, or else a provisional row, and return that row."""
        row = -1 - len(self._ops) if into is None else into
        self.emit(op, row, a, b, p, q, r)
        return row

    def combine(self, d: int, terms: Iterable[tuple[int, float]]) -> None:
        """Set row d to a weighted sum of rows, two at a pass."""
        terms = [term for term in terms if term[1]] or [(ONE, 0.0)]
        for index in range(0, len(terms), 2):
            (a, p), (b, q) = [*terms[index : index + 2], (ONE, 0.0)][:2]
            self.emit(ADD if index else SET, d, a, b, p, q)

    def sum(self, terms: Iterable[tuple[int, float]]) -> int:
        """Return a provisional row that holds a weighted sum of rows."""
        row = -1 - len(self._ops)
        self.combine(row, terms)
        return row

    def allocate(self, results: Iterable[int], reuse: bool) -> dict[int, int]:
        """Give the provisional rows their places, and return those of `results`, which are read afterwards.

        With `reuse`, any other row is taken again once its last reader has run, to stay in cache.
        """
        place = {row: row if row >= 0 else self.rows() for row in dict.fromkeys(results)}
        last = {row: line for line, (_, *rows) in enumerate(self._ops) for row in rows if row not in place}
        free: list[int] = []
        for line, (op, d, a, b) in enumerate(self._ops):
            if d < 0 and d not in place:
                place[d] = free.pop() if free and reuse else self.rows()
            self._ops[line] = op, place.get(d, d), place.get(a, a), place.get(b, b)
            free += [place[row] for row in sorted({d, a, b}) if row < 0 and last.get(row) == line]
        return place

    def code(self) -> Code:
        ops, constants = np.array(self._ops, dtype=np.int64), np.array(self._constants, dtype=float)
        return Code(ops.reshape(-1, 4), constants.reshape(-1, 3), np.concatenate(self._lookup))
