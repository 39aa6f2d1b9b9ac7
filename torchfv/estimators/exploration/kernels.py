"""The scout's compiled loops."""

import numpy as np

from torchfv.arrays import Bools, Floats, Indices, Ints
from torchfv.jit import jit

kernel = jit(nogil=True)

_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)
"""2^64 over the golden ratio, the multiplier of Knuth's hash."""


@kernel
def number(slots: Ints, listed: Ints, size: int, keys: Ints, numbers: Ints) -> tuple[int, int]:
    """Look `keys` up in a hash table with linear probing, and list the new ones, until `listed` is full.

    Returns how many keys have had their `numbers` filled in, and how many are listed.
    """
    mask = np.uint64(len(slots) - 1)
    for done in range(len(keys)):
        key = keys[done]
        mixed = np.uint64(key ^ (key >> 32)) * _SCRAMBLE
        slot = (mixed >> np.uint64(32)) & mask
        while slots[slot] >= 0 and listed[np.uint64(slots[slot])] != key:
            slot = (slot + np.uint64(1)) & mask
        if slots[slot] < 0:
            if size == len(listed):
                return done, size
            slots[slot], listed[size], size = size, key, size + 1
        numbers[done] = slots[slot]
    return len(keys), size


@kernel
def hashes(positions: Floats, members: Bools) -> Ints:
    """`[projection, particle]`: a key for the bins of `positions` on the axes that are `members` of each."""
    keys = np.empty((len(members), positions.shape[1]), np.uint64)
    for projection in range(len(members)):
        for particle in range(positions.shape[1]):
            keys[projection, particle] = np.uint64(projection + 1) * _SCRAMBLE
        for axis in range(len(positions)):
            for particle in range(positions.shape[1] if members[projection, axis] else 0):
                key = keys[projection, particle] + np.uint64(np.int64(np.floor(positions[axis, particle])))
                keys[projection, particle] = (key ^ (key >> np.uint64(29))) * _SCRAMBLE
    return keys.view(np.int64)


@kernel
def lightest(cells: Ints, masses: Floats) -> Ints:
    """For each particle, the one of its `cells` `[projection, particle]` that has the least mass."""
    chosen, least = np.zeros(cells.shape[1], np.int64), np.full(cells.shape[1], np.inf)
    for row in cells:
        for particle in range(len(row)):
            mass = masses[np.uint64(row[particle])]
            chosen[particle] = row[particle] if mass < least[particle] else chosen[particle]
            least[particle] = min(mass, least[particle])
    return chosen


@kernel
def add(sums: Floats, cells: Ints, weights: Floats) -> None:
    """Add each particle's weight to the sums of all its `cells` `[projection, particle]`."""
    for row in cells:
        for particle in range(len(row)):
            sums[np.uint64(row[particle])] += weights[particle]


@kernel
def accrue(sums: Floats, cells: Ints, weights: Floats, totals: Floats) -> None:
    """Add the weighted sizes of `totals` `[column, particle]`, mostly zero, to `sums` `[cell, column]`."""
    for column in range(len(totals)):
        for particle in range(len(cells)):
            if totals[column, particle] != 0:
                sums[cells[particle], column] += weights[particle] * abs(totals[column, particle])


@kernel
def split(cells: Ints, expected: Floats, phases: Floats) -> Ints:
    """The copies of each particle, by systematic resampling within each cell from its random phase."""
    copies = np.empty(len(cells), np.int64)
    for particle in range(len(cells)):
        reached = phases[cells[particle]] + expected[particle]
        copies[particle] = int(reached)
        phases[cells[particle]] = reached - copies[particle]
    return copies


@kernel
def gauss_seidel(starts: Indices, others: Indices, matrix: Floats, source: Floats, sweeps: int) -> Floats:
    """Sweep `x = source + matrix @ x` forwards and backwards from zero; `matrix` is in CSR form."""
    size = len(source)
    x = np.zeros(size)
    for sweep in range(sweeps):
        for place in range(size):
            row = np.uint64(size - 1 - place if sweep % 2 else place)
            total = source[row]
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
                total += matrix[entry] * x[others[entry]]
            x[row] = total
    return x
