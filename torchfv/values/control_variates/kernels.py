"""The compiled inner loops on a finite chain. Tables are `[state, 1 + parameter]`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchfv.arrays import Floats, Ints
from torchfv.jit import jit


class SparseChain(NamedTuple):
    """A sparse matrix by rows, with its derivatives and what each row lacks of 1."""

    rows: Ints
    targets: NDArray[np.int32]
    chances: Floats
    slopes: Floats
    leak: Floats


class Returns(NamedTuple):
    """Running moments of the returns from each start."""

    counts: Ints
    mean: Floats
    squares: Floats
    """The sum of squared deviations from the mean."""


@jit()
def accumulate(graph: SparseChain) -> Floats:
    cumulative = np.empty(len(graph.chances))
    for state in range(len(graph.leak)):
        total = 0.0
        for move in range(graph.rows[state], graph.rows[state + 1]):
            total += graph.chances[move]
            cumulative[move] = total
    return cumulative


@jit()
def residual(graph: SparseChain, rewards: Floats, table: Floats) -> tuple[Floats, Floats]:
    """Work on differences of neighbouring values: rounding errors add up along a trajectory."""
    result, size = np.empty(table.shape), np.empty(table.shape)
    for state in range(len(table)):
        for column in range(table.shape[1]):
            lost = graph.leak[state] * table[state, column]
            total = rewards[state, column] - lost
            bulk = abs(rewards[state, column]) + abs(lost)
            for move in range(graph.rows[state], graph.rows[state + 1]):
                target = graph.targets[move]
                term = graph.chances[move] * (table[target, column] - table[state, column])
                pull = (
                    graph.slopes[move, column - 1] * (table[target, 0] - table[state, 0]) if column else 0.0
                )
                total += term + pull
                bulk += abs(term) + abs(pull)
            result[state, column], size[state, column] = total, bulk
    return result, size


@jit()
def relax(graph: SparseChain, rewards: Floats, table: Floats, sweeps: int) -> None:
    """Gauss-Seidel sweeps in place, up and down by turns."""
    for sweep in range(sweeps):
        for place in range(len(table)):
            state = len(table) - 1 - place if sweep % 2 else place
            for column in range(table.shape[1]):
                total, leaving = rewards[state, column], graph.leak[state]
                for move in range(graph.rows[state], graph.rows[state + 1]):
                    target = graph.targets[move]
                    if target != state:
                        total += graph.chances[move] * table[target, column]
                        leaving += graph.chances[move]
                    if column:
                        total += graph.slopes[move, column - 1] * table[target, 0]
                table[state, column] = total * (1 / leaving)


@jit()
def walk(
    graph: SparseChain,
    cumulative: Floats,
    scores: Floats,
    rewards: Floats,
    starts: Ints,
    tally: Returns,
    wanted: int,
    quota: int,
    limit: int,
    rng: np.random.Generator,
) -> int:
    """Fill `tally` up to `wanted` trajectories a start, taking the starts in turn; return the steps taken.

    A return is the sum of `rewards`, plus in the gradient's columns the likelihood-ratio term (equation 5).
    No trajectory starts after `quota` steps, and one that is still running after `limit` is dropped.
    """
    steps, columns = 0, rewards.shape[1]
    total, score = np.empty(columns), np.empty(columns)
    for trajectory in range(tally.counts.sum(), wanted * len(starts)):
        slot = trajectory % len(starts)
        state = starts[slot]
        for column in range(columns):
            total[column] = score[column] = 0.0
        while True:
            if steps == limit:
                return steps
            steps += 1
            reward = rewards[state, 0]
            total[0] += reward
            for column in range(1, columns):
                total[column] += rewards[state, column] + score[column] * reward
            move, end = graph.rows[state], graph.rows[state + 1]
            draw = rng.random()
            if move == end or draw >= 1 - graph.leak[state]:
                break
            span = end - move
            while span > 1:
                half = span >> 1
                move += half * (cumulative[move + half - 1] <= draw)
                span -= half
            for column in range(1, columns):
                score[column] += scores[move, column - 1]
            state = graph.targets[move]
        tally.counts[slot] += 1
        for column in range(columns):
            gap = total[column] - tally.mean[slot, column]
            tally.mean[slot, column] += gap / tally.counts[slot]
            tally.squares[slot, column] += gap * (total[column] - tally.mean[slot, column])
        if steps >= quota:
            break
    return steps
