"""Passes along the first `n` columns ("lanes") of a work matrix, written so that LLVM vectorises them."""

import math

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.code import program as pg
from torchfv.engine.code.program import MAX_EXPONENT, ONE, UNARY, Code
from torchfv.jit import jit

LANES = 256
GOLDEN = np.uint64(0x9E3779B97F4A7C15)

# No flag may change a result. Reordered or fused arithmetic rounds one way in fresh code and another
# in code from the cache, and infinities must stay meaningful since bands use them as bounds.
_FAST = {"nsz", "nnan"}
kernel = jit(nogil=True, fastmath=_FAST)
inner = jit(nogil=True, fastmath=_FAST, _nrt=False)
"""For loops that allocate nothing: they are spared the atomic reference counts of their arguments."""
strict = jit(nogil=True, fastmath=False, _nrt=False)
"""The same for a user's expressions, in which NaN must spread as it does in NumPy."""
inlined = jit(nogil=True, fastmath=False, _nrt=False, forceinline=True)
"""The same for steps so short that a call would cost more than they do."""

ROUNDER = 1.5 * 2.0**52
"""Adding this rounds a number to a whole one, and leaves it in the low bits."""
_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10
"""A head with 21 bits to spare, whose whole multiples are therefore exact, and the rest."""
_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


@kernel
def to_unit(bits: np.uint64) -> float:
    """The top 53 bits as a number in [0, 1)."""
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53


@kernel
def uniform(seed: np.uint64, index: int) -> float:
    """Draw number `index` of the SplitMix64 stream `seed`. It has no state to load or store."""
    bits = seed + np.uint64(index) * GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return to_unit(bits ^ (bits >> np.uint64(31)))


@kernel
def aligned(height: int, least: int) -> Floats:
    """A matrix whose rows start on cache lines, padded so that they fall in different cache sets."""
    width = (least + 7) // 16 * 16 + 8
    memory = np.empty(height * width + 8)
    start = (8 - (np.int64(memory.ctypes.data) // 8) % 8) % 8
    return memory[start : start + height * width].reshape((height, width))


@kernel
def workspace(height: int) -> Floats:
    """A work matrix for a block of lanes."""
    work = aligned(height, LANES)
    for row in range(height):
        for i in range(work.shape[1]):
            work[row, i] = row == ONE
    return work


@inner
def copy(
    source: Floats, row: int, column: int, target: Floats, to_row: int, to: int, height: int, n: int
) -> None:
    """Copy a block of `height` rows and `n` columns; slice assignment takes seconds to compile."""
    for r in range(height):
        for i in range(n):
            target[to_row + r, np.uint64(to + i)] = source[row + r, np.uint64(column + i)]


@strict
def _exp(x: float) -> float:
    """Within a few units of the last place. A call of the library's would not be vectorised."""
    x = -746.0 if x < -746.0 else 710.0 if x > 710.0 else x
    doublings = (x / math.log(2) + ROUNDER) - ROUNDER
    rest, total = (x - doublings * _LOG_2[0]) - doublings * _LOG_2[1], 0.0
    for coefficient in _SERIES:
        total = total * rest + coefficient
    half = (doublings / 2 + ROUNDER) - ROUNDER
    return total * _power_of_two(half) * _power_of_two(doublings - half)


@strict
def _power_of_two(whole: float) -> float:
    return np.int64((np.float64(whole + ROUNDER).view(np.int64) + 1023) << 52).view(np.float64)


@kernel
def _logistic(z: float) -> float:
    """Within 1e-9 in relative terms, at half the cost of `_exp`."""
    y = min(max(-z, -64.0), 64.0) / 1024
    e = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y / 720)))))
    for _ in range(10):
        e *= e
    return 1 / (1 + e)


@inlined
def run(code: Code, w: Floats, n: int) -> None:
    """Interpret the instructions of `torchfv.engine.code.program`."""
    run_lines(code, 0, len(code.ops), w, n)


@strict
def run_lines(code: Code, first: int, stop: int, w: Floats, n: int) -> None:
    for line in range(first, stop):
        run_line(code, line, w, n)


@inlined
def run_line(code: Code, line: int, w: Floats, n: int) -> None:
    """Run one instruction."""
    ops, constants, lookup = code
    op, d, a, b = ops[line, 0], np.uint64(ops[line, 1]), np.uint64(ops[line, 2]), np.uint64(ops[line, 3])
    p, q, r = constants[line, 0], constants[line, 1], constants[line, 2]
    if op == pg.SET:
        for i in range(n):
            w[d, i] = p * w[a, i] + q * w[b, i]
    elif op == pg.ADD:
        for i in range(n):
            w[d, i] = w[d, i] + p * w[a, i] + q * w[b, i]
    elif op == pg.GATE:
        for i in range(n):
            value = r * w[b, i]
            w[d, i] = value if (w[a, i] >= p) & (w[a, i] <= q) else 0.0
    elif op == pg.SERVE:
        for i in range(n):
            w[d, i] = p * (q if w[a, i] > q else w[a, i])
    elif op == pg.MULTIPLY:
        for i in range(n):
            w[d, i] = p * w[a, i] * w[b, i]
    elif op == pg.FILL:
        for i in range(n):
            w[d, i] = p
    elif op == pg.CHOOSE:
        for i in range(n):
            old, new = w[d, i], w[b, i]
            w[d, i] = new if w[a, i] != 0 else old
    elif op == pg.RAMP:
        for i in range(n):
            w[d, i] = _clip(p * w[a, i] + q, 0.0, 1.0)
    elif op == pg.LOGISTIC:
        for i in range(n):
            w[d, i] = _logistic(w[a, i])
    elif op == pg.LOOK_UP:
        for i in range(n):
            w[d, i] = lookup[np.uint64(np.int64(w[a, i] + p))]
    elif op == pg.CELL:
        for i in range(n):
            w[d, i] = w[b, i] * p + _clip(np.floor(w[a, i]) - q, 0.0, p - 1)
    elif op == pg.GROW:
        left = 0
        for i in range(n):
            w[d, i], left = 0.0, left + (w[b, i] != 0)
        i = 0
        while left:  # Few lanes are charged, and this loop does not call exp for the others.
            if w[b, i] != 0:
                w[d, i], left = w[b, i] * math.exp(min(p * w[a, i] + q, r, MAX_EXPONENT)), left - 1
            i += 1
    else:
        _apply(op, d, a, b, w, n)


@strict
def _clip(x: float, low: float, high: float) -> float:
    x = low if x < low else x
    return high if x > high else x


@strict
def _apply(op: int, d: np.uint64, a: np.uint64, b: np.uint64, w: Floats, n: int) -> None:
    """The functions that only expressions use."""
    if op == pg.DIVIDE:
        for i in range(n):
            w[d, i] = w[a, i] / w[b, i]
    elif op == pg.POWER:
        for i in range(n):
            w[d, i] = w[a, i] ** w[b, i]
    elif op == pg.MIN:
        for i in range(n):
            x, y = w[a, i], w[b, i]
            w[d, i] = x if (x < y) | (x != x) else y
    elif op == pg.MAX:
        for i in range(n):
            x, y = w[a, i], w[b, i]
            w[d, i] = x if (x > y) | (x != x) else y
    elif op == UNARY.abs:
        for i in range(n):
            w[d, i] = abs(w[a, i])
    elif op == UNARY.exp:
        for i in range(n):
            w[d, i] = _exp(w[a, i])
    elif op == UNARY.log:
        for i in range(n):
            w[d, i] = np.log(w[a, i])
    elif op == UNARY.sqrt:
        for i in range(n):
            w[d, i] = np.sqrt(w[a, i])
    elif op == UNARY.floor:
        for i in range(n):
            w[d, i] = np.floor(w[a, i])
    else:
        for i in range(n):
            w[d, i] = np.float32(w[a, i])
