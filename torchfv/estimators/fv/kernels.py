"""Compiled loops that move particles one at a time and record their paths."""

import math

import numpy as np

from torchfv.arrays import Bools, Floats, Ints
from torchfv.engine.numba.kernels.lanes import kernel, uniform

# A swarm and its log are matrices with one row for each particle or stay. The position comes last.
CLOCK, LAST, DONOR, AT = range(4)
"""A particle's time, its last stay (-1 if none), its donor, and its position."""
END, PREVIOUS, BEGIN = range(3)
"""When a stay ends, the same particle's stay before it, and when it begins."""
ALIVE, KILLED = -2.0, -1.0
"""What stands in DONOR until one is drawn."""


@kernel
def _jump(chances: Floats, successors: Ints, site: int, pick: float) -> int:
    move = 0
    for earlier in range(chances.shape[1] - 1):
        move += pick >= chances[np.uint64(site), earlier]
    return successors[np.uint64(site), np.uint64(move)]


@kernel
def reachable(successors: Ints, start: int) -> Bools:
    """Mark the sites that can be reached. The extra last entry says whether a jump leads to site -1."""
    found, queue = np.zeros(len(successors) + 1, np.bool_), np.empty(len(successors), np.int64)
    found[start], queue[0], waiting = True, start, 1
    while waiting:
        waiting -= 1
        for site in successors[queue[waiting]]:
            if site >= 0 and not found[site]:
                queue[waiting] = site
                waiting += 1
            found[site] = True
    return found


@kernel
def wander(chances: Floats, successors: Ints, starts: Ints, steps: int, seed: int) -> Ints:
    """Return the sites `[step + 1, chain]` of independent chains."""
    chains = len(starts)
    sites = np.empty((steps + 1, chains), np.int64)
    for chain in range(chains):
        sites[0, chain] = starts[chain]
    for step in range(steps):
        for chain in range(chains):
            pick = uniform(np.uint64(seed), step * chains + chain)
            sites[step + 1, chain] = _jump(chances, successors, sites[step, chain], pick)
    return sites


@kernel
def advance(
    chances: Floats,
    successors: Ints,
    holding: Floats,
    outside: Bools,
    swarm: Floats,
    movers: Ints,
    log: Floats,
    size: int,
    until: float,
    seed: int,
) -> tuple[int, int]:
    """Run each mover until it is killed, `until` comes or the log is full; return its size and the jumps."""
    jumps = 0
    for particle in movers:
        clock, last, site = swarm[particle, CLOCK], swarm[particle, LAST], int(swarm[particle, AT])
        while clock < until and outside[site] and size < len(log):
            log[size, BEGIN], log[size, PREVIOUS], log[size, AT] = clock, last, site
            clock = min(clock - holding[site] * math.log(1 - uniform(np.uint64(seed), 2 * size)), until)
            if clock < until:
                site = _jump(chances, successors, site, uniform(np.uint64(seed), 2 * size + 1))
                jumps += 1
            log[size, END], last, size = clock, size, size + 1
        swarm[particle, CLOCK], swarm[particle, LAST], swarm[particle, AT] = clock, last, site
        if not outside[site]:
            swarm[particle, DONOR] = KILLED
    return size, jumps


@kernel
def revive(
    swarm: Floats, log: Floats, kills: Floats, killed: int, until: float, seed: int
) -> tuple[Ints, int]:
    """Move each killed particle to where its donor was at that time, if the donor has got that far.

    New killing times are put in `kills` after the first `killed`. Returns the particles that can move on
    towards `until`, and the number of times in `kills`.
    """
    count = len(swarm)
    movers, ready = np.empty(count, np.int64), 0
    for particle in range(count):
        clock = swarm[particle, CLOCK]
        if swarm[particle, DONOR] == KILLED:
            other = int(uniform(np.uint64(seed), killed) * (count - 1))
            swarm[particle, DONOR] = other + (other >= particle)
            kills[killed], killed = clock, killed + 1
        donor = int(swarm[particle, DONOR])
        if donor >= 0 and swarm[donor, CLOCK] >= clock and swarm[donor, LAST] >= 0:
            stay = int(swarm[donor, LAST])
            while log[stay, BEGIN] > clock:
                stay = int(log[stay, PREVIOUS])
            for column in range(AT, swarm.shape[1]):
                swarm[particle, column] = log[stay, column]
            swarm[particle, DONOR] = ALIVE
        if swarm[particle, DONOR] == ALIVE and clock < until:
            movers[ready], ready = particle, ready + 1
    return movers[:ready], killed


@kernel
def integrate(log: Floats, edges: Floats, heights: Floats) -> Floats:
    """Integrate over each stay the function that is `heights[k]` from `edges[k]` to `edges[k + 1]`."""
    pieces = len(heights)
    areas = np.zeros(pieces)
    for piece in range(1, pieces):
        areas[piece] = areas[piece - 1] + heights[piece - 1] * (edges[piece] - edges[piece - 1])
    # The first piece that reaches into each of a row of equal cells spares a search for every stay.
    cells = 4 * pieces
    scale, firsts, piece = cells / (edges[pieces] - edges[0]), np.empty(cells + 1, np.int64), 0
    for cell in range(cells + 1):
        while piece + 1 < pieces and (edges[piece + 1] - edges[0]) * scale < cell:
            piece += 1
        firsts[cell] = piece
    totals, integrals = np.empty(len(log)), np.empty(len(log))
    for stay in range(len(log)):
        end, previous = log[stay, END], int(log[stay, PREVIOUS])
        piece = firsts[min(int((end - edges[0]) * scale), cells)]
        while piece + 1 < pieces and edges[piece + 1] < end:
            piece += 1
        totals[stay] = areas[piece] + heights[piece] * (end - edges[piece])
        integrals[stay] = max(totals[stay] - (totals[previous] if previous >= 0 else 0.0), 0.0)
    return integrals
