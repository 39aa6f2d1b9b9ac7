"""Every kind of problem on a finite chain, brought to one form: V = r + Q V."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from torchfv.arrays import Floats, Ints
from torchfv.errors import InputError
from torchfv.model.chain import MarkovChain
from torchfv.values.control_variates import kernels

MAX_MOVES = 30_000_000
"""Of a chain that is unrolled over its horizon: about a gigabyte with its gradient."""


@dataclass(frozen=True, eq=False)
class Equation:
    """A chain that stops, and what it earns until then.

    A *table* is an array `[state, 1 + parameter]` whose rows hold a value and its gradient. A discount is a
    chance of stopping at each step, so no trajectory is ever truncated.
    """

    moves: sparse.csr_array
    """Q: each row sums to 1 - `leak`."""
    slopes: Floats
    """`[entry of Q, parameter]`: the derivatives of Q. They sum to zero over each row."""
    leak: Floats
    rewards: Floats
    """A table of the mean reward of one step."""
    coordinates: Floats

    @cached_property
    def graph(self) -> kernels.SparseChain:
        moves = self.moves
        return kernels.SparseChain(
            moves.indptr.astype(np.int64), moves.indices.astype(np.int32), moves.data, self.slopes, self.leak
        )

    @cached_property
    def cumulative(self) -> Floats:
        """`[entry of Q]`: running sums along each row."""
        return kernels.accumulate(self.graph)

    @cached_property
    def scores(self) -> Floats:
        """`[entry of Q, parameter]`: the likelihood ratios."""
        return self.slopes / self.moves.data[:, None]

    def residual(self, table: Floats) -> tuple[Floats, Floats]:
        """Return the Bellman residual of `table`, and the sum of the sizes of the terms that make it up."""
        return kernels.residual(self.graph, self.rewards, table)

    def relax(self, table: Floats, rewards: Floats, sweeps: int) -> Floats:
        """Return `table` after `sweeps` rounds of one-step expectations under `rewards`."""
        table = table.copy()
        portion = 2 + 2 * (50_000_000 // (self.moves.nnz + len(table)))  # lets signals through in between
        for done in range(0, sweeps, portion):
            kernels.relax(self.graph, rewards, table, min(portion, sweeps - done))
        return table


def total_reward(chain: MarkovChain, gradient: bool) -> Equation:
    """The discounted, shortest-path or finite-horizon problem; in the last, state x at time t is t S + x."""
    going = ~chain.terminal
    step = one_step(chain, gradient)
    ended = np.zeros_like(step.rewards)
    ended[:, 0] = chain.final_rewards
    rewards = np.where(going[:, None], step.rewards, ended)
    if chain.horizon is None:
        return Equation(step.moves, step.slopes, step.leak, rewards, chain.coordinates)
    horizon, size = chain.horizon, chain.size
    if horizon * (step.moves.nnz + size) > MAX_MOVES:
        raise InputError(f"horizon: times the number of transitions exceeds {MAX_MOVES:,}; use critic=exact")
    times = np.repeat(np.arange(horizon + 1.0), size)
    return Equation(
        sparse.kron(sparse.eye_array(horizon + 1, k=1), step.moves, format="csr"),
        np.tile(step.slopes, (horizon, 1)),
        np.concatenate([np.tile(step.leak, horizon), np.ones(size)]),
        np.vstack([np.tile(rewards, (horizon, 1)), ended]),
        np.column_stack([times, np.tile(chain.coordinates, (horizon + 1, 1))]),
    )


def cycle_reward(step: Equation, anchor: int) -> Equation:
    """Stop the endless chain of `step` when it next enters `anchor`, for which a new last state stands in."""
    size = len(step.leak)
    targets = np.where(step.moves.indices == anchor, size, step.moves.indices)
    rows = np.append(step.moves.indptr, step.moves.nnz)
    return Equation(
        sparse.csr_array((step.moves.data, targets, rows), shape=(size + 1, size + 1)),
        step.slopes,
        np.append(step.leak, 1.0),
        np.vstack([step.rewards, np.zeros_like(step.rewards[0])]),
        np.vstack([step.coordinates, step.coordinates[anchor]]),
    )


def one_step(chain: MarkovChain, gradient: bool) -> Equation:
    """The chain as it stands: it stops in terminal states, by its discount, or never."""
    survival = chain.discount * ~chain.terminal
    derivatives = chain.derivatives if gradient else []
    moves = sparse.csr_array(chain.transitions * survival[:, None])
    rows: Ints = np.repeat(np.arange(chain.size), np.diff(moves.indptr))
    slopes = np.zeros((moves.nnz, len(derivatives)))
    rewards = [(chain.transitions * chain.rewards).sum(1)]
    for index, derivative in enumerate(derivatives):
        if not chain.transitions[derivative.nonzero()].all():
            raise InputError(
                f"parameters: number {index} moves a transition of probability 0, which no trajectory can "
                "sample; move it off the boundary, or use critic=exact"
            )
        slopes[:, index] = derivative.toarray()[rows, moves.indices] * survival[rows]
        rewards.append(derivative.multiply(chain.rewards).sum(1))
    return Equation(moves, slopes, 1 - survival, np.column_stack(rewards), chain.coordinates)
