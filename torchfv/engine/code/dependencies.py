"""Which parts of a program each move makes stale: the dependency graph of Gibson and Bruck (2000)."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchfv.arrays import Bools, Indices, Ints
from torchfv.engine.code.program import ADD, SCORE, TOTAL, Code, Program
from torchfv.model.expressions.trees import members

_SCALAR_COST = 25
"""An instruction on one particle takes about as long as this many do for each lane of a vectorised pass."""
_FIXED_INSTRUCTIONS = 10
"""Picking a move from a tree and keeping the tree's sums take about as long as this many instructions."""

END = 2**32 - 1
"""Closes a list. LLVM unrolls a loop whose length it knows, which is slower for two or three turns."""


class Lists(NamedTuple):
    """Some lists of numbers for each move. They follow each other from `entries[firsts[move]]`."""

    firsts: Indices
    entries: Indices

    @classmethod
    def of(cls, *kinds: list[list[int]]) -> Lists:
        joined = [[entry for one in own for entry in (*one, END)] for own in zip(*kinds, strict=True)]
        entries = np.array([entry for own in joined for entry in own], dtype=np.uint32)
        return cls(np.cumsum([0, *map(len, joined)], dtype=np.uint32), entries)


class Dependencies(NamedTuple):
    stale: Lists
    """For each move: the tallies that it may change, its updates, the instructions to run again, the rates
    that may change, and the nodes above those rates from the bottom up."""
    leaves: int
    """Of the tree of partial sums of the rates. Node k holds the sum of the nodes from 4 k to 4 k + 3."""


def may_be_sparse(program: Program) -> bool:
    """Whether the program is long enough for it to pay, at best, to follow particles one at a time."""
    return not len(program.perceptron.sizes) and _passes(program) > _SCALAR_COST * _FIXED_INSTRUCTIONS


def is_sparse(program: Program) -> bool:
    """Whether it does pay, for a program that uses no row twice."""
    work = sum(mask.bit_count() for masks in _stale(program) for mask in masks) / _moves(program)
    return _SCALAR_COST * (_FIXED_INSTRUCTIONS + work / 2) <= _passes(program)


def dependencies(program: Program) -> Dependencies:
    """The graph of a program that uses no row twice."""
    moves = _moves(program)
    lines, rates, tallies = (_by_move(masks, moves) for masks in _stale(program))
    depth = max(math.ceil(math.log2(max(moves, 1)) / 2), 1)
    nodes = [
        sorted({(4**depth + rate) >> 2 * up for rate in own for up in range(1, depth + 1)}, reverse=True)
        for own in rates
    ]
    updates = [list(range(*ends)) for ends in pairwise(program.updates.firsts.tolist())]
    return Dependencies(Lists.of(tallies, updates, lines, rates, nodes), 4**depth)


class Scoring(NamedTuple):
    """How each move changes a score."""

    afresh: Bools
    """`[move]`: whether all of the score's code must run again."""
    terms: Lists
    """Otherwise the instructions that change, each of which adds a term to the score."""
    moves: Ints
    """Those that can change it at all."""


def scoring(code: Code, program: Program) -> Scoring:
    """What the moves of `program` make stale in the `code` of a score."""
    stale, afresh, terms = _changed_by(program), 0, []
    for op, d, a, b in code.ops.tolist():
        adds = d == SCORE and op == ADD
        terms.append((stale[a] | stale[b]) * adds)
        afresh |= (stale[a] | stale[b]) * (not adds)
    whole, parts = members(afresh, _moves(program)), _by_move(terms, _moves(program))
    return Scoring(whole, Lists.of(parts), np.flatnonzero(whole | np.array(list(map(bool, parts)), bool)))


def _stale(program: Program) -> list[list[int]]:
    """For each instruction, each rate and each tally, a bit for each move that makes it stale."""
    ops, stale = program.code.ops.tolist(), _changed_by(program)
    for _, d, a, b in ops:
        stale[d] |= stale[a] | stale[b]
    stale[TOTAL] = 0  # The tree of rates keeps it.
    rates = range(program.moves, program.moves + _moves(program))
    return [[stale[row] for row in rows] for rows in ([d for _, d, _, _ in ops], rates, program.tallies)]


def _moves(program: Program) -> int:
    return len(program.updates.firsts) - 1


def _changed_by(program: Program) -> list[int]:
    """For each row, a bit for each move that changes it directly."""
    firsts, changed, masks = program.updates.firsts, program.updates.rows[:, 0].tolist(), [0] * program.height
    for move in range(len(firsts) - 1):
        for row in changed[firsts[move] : firsts[move + 1]]:
            masks[row] |= 1 << move
    return masks


def _passes(program: Program) -> int:
    return len(program.code.ops) + len(program.updates.amounts) + len(program.tallies)


def _by_move(masks: list[int], moves: int) -> list[list[int]]:
    lists: list[list[int]] = [[] for _ in range(moves)]
    for entry, mask in enumerate(masks):
        while mask:
            move = mask.bit_length() - 1
            lists[move].append(entry)
            mask ^= 1 << move
    return lists
