"""`Engine.segment` for a network: each particle runs by itself, at rates that are multiplied by its gains.

With R the sum of the rates and R' that of the tilted ones, a move of gain g is drawn with its plain chance
times PLAIN + (1 - PLAIN) g R / R', and the weight is divided by that. A holding time t that is drawn has the
rate R', and multiplies the weight by exp((R' - R) t) R / R'.
"""

import math

import numpy as np

from torchfv.arrays import Bools, Floats, Ints
from torchfv.engine.dependencies import END, Dependencies, Scoring
from torchfv.engine.kernels.lanes import inlined, inner, kernel, uniform
from torchfv.engine.kernels.moves import mark_stay
from torchfv.engine.kernels.seats import Seats, add_up, elapse, empty_seats, leave, make, pick, plant, sit
from torchfv.engine.program import STATE, TOTAL, Code, Program
from torchfv.engine.segment import PLAIN, STEEP, UNLIKELY

RATIO, ELAPSED, VALUE, TIME, COUNT, CHARGE = range(6)
_PLAIN_SEAT, _TILTED_SEAT = np.uint32(0), np.uint32(1)
"""The second seat holds only a tree of the tilted rates."""


@kernel
def run(
    program: Program,
    graph: Dependencies,
    no_score: Code,
    unscored: Scoring,
    states: Floats,
    weights: Floats,
    steps: Ints,
    spans: Floats,
    gains: Floats,
    forced: Floats,
    prices: Floats,
    reprices: Bools,
    climbs: tuple[Ints, Ints, Floats],
    heights: Floats,
    seed: int,
    alarm: Bools,
) -> tuple:
    """Return the ends, the visits, the rows `RATIO` to `CHARGE`, each replica's sums, and the events.

    `spans` and `gains` may be empty. `prices` are those of the time and the tallies, and `reprices` `[move]`
    says whether a move can change a priced tally. `climbs` are compressed rows, and `heights` has room for
    their gauges.
    """
    (size, counters), moves = states.shape, len(reprices)
    ends, visits = np.empty((2, size, counters + len(program.drifts)))
    out, sums = np.zeros((6, size)), np.zeros((len(weights), 1 + len(program.tallies), 1))
    job = (
        states,
        weights,
        steps,
        spans,
        gains,
        forced,
        prices,
        np.flatnonzero(prices[1:]),
        reprices,
        climbs,
        heights,
    )
    scratch = np.empty(moves), np.zeros(1, np.uint32), np.zeros(1, np.uint32), np.zeros(1), np.zeros((0, 1))
    seats, results = empty_seats(program, graph, 2), (ends, visits, out, sums)
    return (
        ends,
        visits,
        out,
        sums,
        _run(program, graph, no_score, unscored, job, seats, scratch, results, seed, alarm),
    )


@inner
def _run(
    program: Program,
    graph: Dependencies,
    no_score: Code,
    unscored: Scoring,
    job: tuple,
    seats: Seats,
    scratch: tuple,
    results: tuple,
    seed: int,
    alarm: Bools,
) -> int:
    states, weights, steps, spans, gains, forced, prices, priced, reprices, climbs, heights = job
    (gain, turn, chosen, rest, nothing), (ends, visits, out, sums) = scratch, results
    (size, counters), moves, timed = states.shape, len(reprices), len(spans) > 0
    w, plain, tilted = seats.w[0], seats.trees[0], seats.trees[1]
    stream, aside, events = np.uint64(seed), ~np.uint64(seed), 0
    for particle in range(size):
        replica, place = divmod(particle, weights.shape[1])
        for row in range(ends.shape[1]):
            visits[particle, row] = w[STATE + row, 0] = states[particle, row] if row < counters else 0.0
        sit(program, no_score, moves, nothing, 0, seats, 0)
        for move in range(moves):
            gain[move] = gains[particle, move] if len(gains) else 1.0
        for gauge in range(len(heights)):
            heights[gauge] = 0.0
        _force(gain, forced[particle], plain, tilted)
        first = worth = _worth(program, prices, priced, w)
        pace = plain[1]
        ratio, elapsed, value, time, due = 1.0, 0.0, 0.0, 0.0, 0.0
        out[CHARGE, particle] = first / (plain[1] if plain[1] > 0 else 1.0)
        for _ in range(0 if alarm[0] else steps[particle]):
            total, raised, events = plain[1], tilted[1], events + 1
            if timed and worth:
                value = 1.0
                break
            if timed:
                hold = -math.log(1 - uniform(aside, 3 * events)) / raised if raised > 0 else np.inf
                room = min(spans[particle] - elapsed, math.log(STEEP) / abs(raised - total))
                elapsed += min(hold, room)
                ratio *= math.exp((raised - total) * min(hold, room)) if raised != total else 1.0
                if not hold < room:
                    break
                ratio *= total / raised
            else:
                hold = 1 / total if total > 0 else 1.0
                elapse(seats, _PLAIN_SEAT, weights[replica, place] * ratio * hold)
                w[TOTAL, 0] = total
                mark_stay(program, w, 1)
                elapsed, time, value = elapsed + hold, time + ratio * hold, value + ratio * hold * worth
                if time > due:  # Each state so far is the visit with a chance in proportion to its time.
                    due, out[COUNT, particle] = time / (1 - uniform(aside, 3 * events + 1)), 1 / hold
                    for row in range(visits.shape[1]):
                        visits[particle, row] = w[STATE + row, 0]
                if not total > 0:
                    break
            turn[0] = _PLAIN_SEAT if uniform(aside, 3 * events + 2) < PLAIN else _TILTED_SEAT
            pick(stream, events, seats, turn, rest, chosen, 1)
            made = np.uint64(min(chosen[0], moves - 1))
            ratio /= PLAIN + (1 - PLAIN) * gain[made] * total / raised
            nodes = make(program, no_score, graph, unscored, made, sums[replica], seats, _PLAIN_SEAT)
            _add_up_both(graph, nodes, gain, seats)
            if reprices[made]:
                worth = _worth(program, prices, priced, w)
            steady = (
                1 / STEEP < ratio < STEEP and _near(worth, first, STEEP) and _near(plain[1], pace, STEEP**2)
            )
            if _climbed(climbs, made, heights) or not steady:
                break
        leave(program, sums[replica], seats, 0)
        for row in range(ends.shape[1]):
            ends[particle, row] = w[STATE + row, 0]
        out[RATIO, particle], out[ELAPSED, particle], out[VALUE, particle] = ratio, elapsed, value
        out[TIME, particle] = time
        out[COUNT, particle] *= time
    return events


@inlined
def _force(gain: Floats, odds: float, plain: Floats, tilted: Floats) -> None:
    """Raise the gains of the unlikely moves until those have the `odds` together, and fill the tree."""
    leaves, total, unlikely = len(plain) // 2, 0.0, 0
    for move in range(len(gain)):
        total += gain[move] * plain[leaves + move]
    least = UNLIKELY * total / len(gain)
    for move in range(len(gain)):
        unlikely += 0 < gain[move] * plain[leaves + move] < least
    for move in range(len(gain)):
        rate = plain[leaves + move]
        if 0 < gain[move] * rate < least:
            gain[move] = max(gain[move], min(odds * total / unlikely, least) / rate)
        tilted[leaves + move] = gain[move] * rate
    plant(tilted, len(gain))


@inlined
def _add_up_both(graph: Dependencies, nodes: np.uint64, gain: Floats, seats: Seats) -> None:
    """Bring both trees up to date after `make`. The rates that it changed are listed before the `nodes`."""
    stale, at = graph.stale.entries, np.int64(nodes) - 2
    while stale[nodes] != END and stale[at] != END:
        leaf = np.uint64(graph.leaves) + stale[at]
        seats.trees[_TILTED_SEAT, leaf], at = gain[stale[at]] * seats.trees[_PLAIN_SEAT, leaf], at - 1
    add_up(graph, nodes, seats, _PLAIN_SEAT)
    add_up(graph, nodes, seats, _TILTED_SEAT)


@inlined
def _near(one: float, other: float, factor: float) -> bool:
    return one <= factor * other and other <= factor * one


@inlined
def _climbed(climbs: tuple[Ints, Ints, Floats], move: np.uint64, heights: Floats) -> bool:
    """Add a move to the `heights` of the gauges, and say whether one has passed 1 or -1."""
    (firsts, gauges, amounts), passed = climbs, False
    for entry in range(firsts[move], firsts[move + np.uint64(1)]):
        heights[gauges[entry]] += amounts[entry]
        passed |= abs(heights[gauges[entry]]) > 1
    return passed


@inlined
def _worth(program: Program, prices: Floats, priced: Ints, w: Floats) -> float:
    """What accrues per unit time, at the prices."""
    worth = prices[0]
    for tally in priced:
        worth += prices[1 + tally] * abs(w[program.tallies[tally], 0])
    return worth
