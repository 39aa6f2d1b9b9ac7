"""The accounts of a block of particles that run a segment at rates which are multiplied by their gains.

With R the sum of the rates and R' that of the tilted ones, a move of gain g is drawn with its plain chance
times PLAIN + (1 - PLAIN) g R / R', and the weight is divided by that. A holding time t that is drawn has the
rate R', and multiplies the weight by exp((R' - R) t) R / R'.
"""

import math
from typing import NamedTuple

import numpy as np

from torchfv.arrays import Floats, Indices, Ints
from torchfv.engine.code.program import STATE
from torchfv.engine.numba.kernels.lanes import aligned, inlined, inner, kernel, uniform
from torchfv.engine.segment import PLAIN, STEEP, UNLIKELY

RATIO, ELAPSED, VALUE, TIME, COUNT, CHARGE = range(6)
"""The rows of the accounts that are results."""
PARTICLE, LEFT, _DUE, _FIRST_WORTH, _FIRST_TOTAL = range(6, 11)
"""Those that last through a segment. `LEFT` counts its steps down, and is zero once it has ended."""
TOTAL, RAISED, WORTH, STAY, GAIN = range(11, 16)
"""Those of a step: R, R', the priced rate of the tallies, the weighted time, and g."""


class SegmentJob(NamedTuple):
    """A `Segment` as arrays, and room for its results. `spans` and `gains` may be empty."""

    states: Floats
    weights: Floats
    steps: Ints
    spans: Floats
    gains: Floats
    forced: Floats
    prices: Floats
    """Of the time and the tallies."""
    climbs: tuple[Ints, Ints, Floats]
    """Compressed rows."""
    gauges: int
    seed: int
    ends: Floats
    visits: Floats
    results: Floats
    """`[RATIO to CHARGE, particle]`."""


class Lanes(NamedTuple):
    """The particles that run side by side, each in a lane. Running lanes come first."""

    accounts: Floats  # [row, lane]
    slots: Indices
    """`[lane]`: the column of `rows` and of `gains` that it uses."""
    moves: Indices
    heights: Floats  # [particle % lanes, gauge]


@kernel
def empty_block(job: SegmentJob, lanes: int) -> Lanes:
    slots = np.arange(lanes).astype(np.uint32)
    return Lanes(aligned(GAIN + 1, lanes), slots, np.zeros(lanes, np.uint32), np.empty((lanes, job.gauges)))


@inner
def load(job: SegmentJob, block: Lanes, rows: Floats, first: int, n: int) -> None:
    """Put `n` particles in the lanes, and their states in the work matrix `rows`."""
    own, counters = block.accounts, job.states.shape[1]
    for i in range(n):
        particle = first + i
        for row in range(PARTICLE + 3):
            own[row, i] = 0.0
        own[RATIO, i], own[PARTICLE, i], own[LEFT, i], block.slots[i] = 1.0, particle, job.steps[particle], i
        for row in range(job.ends.shape[1]):
            value = job.states[particle, row] if row < counters else 0.0
            job.visits[particle, row] = rows[STATE + row, i] = value
        for gauge in range(job.gauges):
            block.heights[particle % len(block.slots), gauge] = 0.0


@inner
def force(job: SegmentJob, particle: int, rates: Floats, gains: Floats) -> None:
    """Fill in a particle's `gains`, with those of the unlikely moves raised to its forced odds together."""
    total, unlikely = 0.0, 0
    for move in range(len(gains)):
        gains[move] = job.gains[particle, move] if len(job.gains) else 1.0
        total += gains[move] * rates[move]
    least = UNLIKELY * total / len(gains)
    for move in range(len(gains)):
        unlikely += (gains[move] * rates[move] > 0) & (gains[move] * rates[move] < least)
    wanted = min(job.forced[particle] * total / unlikely, least) if unlikely else 0.0
    for move in range(len(gains)):
        if 0 < gains[move] * rates[move] < wanted:
            gains[move] = wanted / rates[move]


@inner
def stay(job: SegmentJob, block: Lanes, rows: Floats, drifts: Ints, drawn: int, begins: bool, n: int) -> None:
    """Given `TOTAL`, `RAISED` and `WORTH`, let the holding times pass, unless the gains are out of date."""
    own, seed, counters = block.accounts, ~np.uint64(job.seed), job.states.shape[1]
    for i in range(n if begins else 0):
        own[_FIRST_WORTH, i], own[_FIRST_TOTAL, i] = own[WORTH, i], own[TOTAL, i]
        own[CHARGE, i] = own[WORTH, i] / (own[TOTAL, i] if own[TOTAL, i] > 0 else 1.0)
    for i in range(n):
        total, worth, particle = own[TOTAL, i], own[WORTH, i], np.uint64(own[PARTICLE, i])
        own[STAY, i] = 0.0
        if not (_near(worth, own[_FIRST_WORTH, i], STEEP) & _near(total, own[_FIRST_TOTAL, i], STEEP**2)):
            own[LEFT, i] = 0.0
        elif len(job.spans):
            _wait(own, i, job.spans[particle], uniform(seed, 2 * (drawn + i)))
        else:
            hold, slot = 1 / total if total > 0 else 1.0, block.slots[i]
            time = own[RATIO, i] * hold
            own[STAY, i], own[LEFT, i] = job.weights[particle] * time, own[LEFT, i] * (total > 0)
            own[ELAPSED, i] += hold
            own[TIME, i] += time
            own[VALUE, i] += time * worth
            for mark in range(len(drifts)):
                rows[STATE + counters + mark, slot] -= rows[drifts[mark], slot] * hold
            if own[TIME, i] > own[_DUE, i]:  # Each state so far is the visit in proportion to its time.
                own[_DUE, i], own[COUNT, i] = own[TIME, i] / (1 - uniform(seed, 2 * (drawn + i))), 1 / hold
                for row in range(job.visits.shape[1]):
                    job.visits[particle, row] = rows[STATE + row, slot]


@inlined
def _wait(own: Floats, i: int, span: float, draw: float) -> None:
    """Draw a holding time. A particle ends in the target, at the end of its `span`, or after a steep wait."""
    total, raised = own[TOTAL, i], own[RAISED, i]
    if own[WORTH, i]:
        own[VALUE, i], own[LEFT, i] = 1.0, 0.0
        return
    hold = -math.log(1 - draw) / raised if raised > 0 else np.inf
    room = min(span - own[ELAPSED, i], math.log(STEEP) / abs(raised - total))
    own[ELAPSED, i] += min(hold, room)
    own[RATIO, i] *= math.exp((raised - total) * min(hold, room)) if raised != total else 1.0
    own[RATIO, i] *= total / raised if hold < room else 1.0
    own[LEFT, i] *= hold < room


@inlined
def is_plain(job: SegmentJob, drawn: int) -> bool:
    """Whether a move is drawn without the tilt."""
    return uniform(~np.uint64(job.seed), 2 * drawn + 1) < PLAIN


@inner
def weigh(job: SegmentJob, block: Lanes, n: int) -> None:
    """Count the `moves` that the running lanes have made, given their `GAIN`, and end the steep ones."""
    own, (firsts, gauges, amounts), last = block.accounts, job.climbs, np.uint64(len(block.slots) - 1)
    for i in range(n):
        if own[LEFT, i]:
            own[RATIO, i] /= PLAIN + (1 - PLAIN) * own[GAIN, i] * own[TOTAL, i] / own[RAISED, i]
            steady, move = _near(own[RATIO, i], 1.0, STEEP), np.uint64(block.moves[i])
            place = np.uint64(own[PARTICLE, i]) & last
            for entry in range(np.uint64(firsts[move]), np.uint64(firsts[move + np.uint64(1)])):
                block.heights[place, np.uint64(gauges[entry])] += amounts[entry]
                steady &= abs(block.heights[place, np.uint64(gauges[entry])]) <= 1
            own[LEFT, i] = (own[LEFT, i] - 1) * steady


@inner
def retire(job: SegmentJob, block: Lanes, rows: Floats, lane: int, last: int) -> None:
    """Write down the results of a `lane`, and give it the accounts of the `last`."""
    own, particle = block.accounts, int(block.accounts[PARTICLE, lane])
    own[COUNT, lane] *= own[TIME, lane]
    for row in range(job.ends.shape[1]):
        job.ends[particle, row] = rows[STATE + row, block.slots[lane]]
    for row in range(len(job.results)):
        job.results[row, particle] = own[row, lane]
    for row in range(len(own)):
        own[row, lane] = own[row, last]


@inlined
def _near(one: float, other: float, factor: float) -> bool:
    return (one <= factor * other) & (other <= factor * one)
