"""How the compiled walks draw their starts and keep a bounded sample of their visits."""

from typing import NamedTuple

import numpy as np

from torchfv.arrays import Floats, Indices
from torchfv.engine.code.program import SCORE, STATE
from torchfv.engine.numba.kernels.lanes import ROUNDER, copy, inlined, inner, kernel
from torchfv.engine.numba.kernels.vectors import WIDTH, sum_earlier
from torchfv.engine.walk import BACKGROUND

_MOST_BINS = 4096
"""Of a batch. Its states then seldom share one, and the counts stay in the first cache."""
COUNTS = 2 * _MOST_BINS
"""Odd and even lanes are counted apart, so that a run of equal states does not wait on one number."""
_KINDS = 16
"""The bins for each range of scores, a power of two. States of one score may have quite different jumps."""
_GOLDEN = (5**0.5 - 1) / 2
_PLASTIC = 1.324717957244746
"""The root of x^3 = x + 1. Its first two inverse powers spread a plane lattice evenly over a circle."""


class WalkJob(NamedTuple):
    """The numbers in a `Band` and a `Walk`."""

    floor: float
    ceiling: float
    edge: float
    steps: int
    excursions: int
    samples: int
    sampling: float
    seed: int
    unlikely: float
    """A jump of a lower chance counts as an exit where it is listed from a sampled visit, and not drawn."""
    clocked: int
    """How many moves, the first in order, are slow falls that `kernels.array_rqmc` times by a clock."""
    fused: int
    """The address of machine code for a step, or zero."""


@inlined
def visit_chance(job: WalkJob, sampling: float, score: float) -> float:
    """The chance of keeping a visit."""
    near = max((score - job.ceiling) * (1 / job.edge) + 1, 0.0)
    chance = sampling * (BACKGROUND + (near * near) * (near * near) if job.edge else 1.0)
    return min(chance, 1.0) if score < job.ceiling else 0.0


@inlined
def series(shift: float, place: int) -> float:
    """Uniform in [0, 1) if `shift` is. The numbers for any run of places are evenly spread."""
    turns = shift + place * _GOLDEN
    return turns - np.floor(turns)


@inner
def rank(rows: Floats, counters: int, n: int, keys: Floats, counts: Indices, ranks: Indices) -> None:
    """Put in `ranks[0]` the places of the first `n` particles: by score, roughly, and equal states together.

    It is a counting sort, and the other arrays are its room to work in.
    """
    low = high = _ordered(rows[0, 0])
    for i in range(n):
        low, high = min(low, _ordered(rows[0, i])), max(high, _ordered(rows[0, i]))
    kinds = 1
    while kinds < _KINDS and 128 * kinds <= n:
        kinds *= 2
    least, bins = _unordered(low), min(n // 2 + 1, _MOST_BINS) // kinds * kinds
    slope, last = (bins - kinds) / max(_unordered(high) - least, 1e-300), np.uint64(bins - 1)
    # The kind is a hash of the counters. Two of them are read in the pass that finds the bins.
    first, second, mask = STATE - SCORE, STATE - SCORE + min(counters, 2) - 1, np.uint64(kinds - 1)
    for row in range(second + 1, first + counters):
        turn = series(0.0, row * row)
        for i in range(n):
            keys[i] = (keys[i] if row > second + 1 else 0.0) + turn * rows[row, i]
    for i in range(n):
        key = rows[first, i] * (1 / _PLASTIC) + rows[second, i] * (1 / _PLASTIC**2)
        kind = _rounded((key + keys[i] if counters > 2 else key) * kinds)
        own = min((_rounded((rows[0, i] - least) * slope) & ~mask) | (kind & mask), last)
        ranks[1, i] = np.uint64(2) * own + np.uint64(i & 1)
    blocks = -(-2 * bins // WIDTH)
    for one in range(blocks * WIDTH):
        counts[one] = 0
    for i in range(n):
        own = ranks[1, i]
        ranks[0, i] = counts[own]
        counts[own] += 1
    sum_earlier(counts, 0, blocks)
    for i in range(n):
        ranks[0, i] += counts[ranks[1, i]]


@inlined
def _rounded(x: float) -> np.uint64:
    """The low 32 bits of the nearest whole number. Unlike a conversion, it is defined for any float."""
    return np.float64(x + ROUNDER).view(np.uint64) & np.uint64(2**32 - 1)


@inlined
def _ordered(x: float) -> np.int64:
    """An integer that compares as `x` does. LLVM vectorises the least of many integers, but not of floats."""
    bits = np.float64(x).view(np.int64)
    return bits ^ ((bits >> 63) & (2**63 - 1))


@inlined
def _unordered(key: np.int64) -> float:
    return np.int64(key ^ ((key >> 63) & (2**63 - 1))).view(np.float64)


@kernel
def draw_starts(starts: Floats, weights: Floats, counters: int, excursions: int, shift: float) -> Indices:
    """The start of each excursion, by systematic resampling in order of score."""
    size = len(weights)
    ranks, chosen = np.empty((2, size), np.uint32), np.empty(excursions + 1, np.uint32)
    rank(starts, counters, size, np.empty(size), np.empty(COUNTS, np.uint32), ranks)
    total = 0.0
    for start in range(size):
        ranks[1, ranks[0, start]] = start
        total += weights[start]
    for slot in range(len(chosen)):
        chosen[slot] = 0
    # Each start marks the first slot that could be its own, so no branch depends on a weight.
    reached, scale = shift, excursions / total
    for place in range(size):
        chosen[np.uint64(min(int(reached), excursions))] = place
        reached += weights[ranks[1, place]] * scale
    latest = np.uint32(0)
    for slot in range(excursions):
        latest = max(latest, chosen[slot])
        chosen[slot] = ranks[1, latest]
    return chosen[:excursions]


@inner
def halve(sample: Floats, kept: int, coin: float) -> int:
    """Keep every other visit, at twice the weight."""
    first = int(2 * coin)
    left = (kept - first + 1) // 2
    for row in range(len(sample)):
        for i in range(left):
            sample[row, i] = sample[row, first + 2 * i] * (2 if row == len(sample) - 1 else 1)
    return left


@inlined
def record(w: Floats, first: int, lane: int, weight: float, listing: Floats, place: int) -> None:
    """Put a particle, whose rows begin at `first`, in a `listing` that has the weights as its last row."""
    for row in range(len(listing) - 1):
        listing[row, np.uint64(place)] = w[first + row, np.uint64(lane)]
    listing[len(listing) - 1, np.uint64(place)] = weight


@inlined
def record_lanes(rows: Floats, lanes: Indices, count: int, listing: Floats, place: int) -> None:
    """The same for the first `count` of some `lanes`, less their weights."""
    for row in range(len(rows) if count else 0):
        for entry in range(count):
            listing[row, np.uint64(place + entry)] = rows[row, lanes[entry]]


@kernel
def resized(listing: Floats, used: int, room: int) -> Floats:
    """A copy of the `used` columns of a `listing`, with `room` for so many in all."""
    other = np.empty((len(listing), room))
    copy(listing, 0, 0, other, 0, 0, len(listing), used)
    return other
