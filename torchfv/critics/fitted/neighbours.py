"""A value for each state that was sampled, and between them a weighted mean of the nearest.

This is kernel-based reinforcement learning (Ormoneit and Sen 2002). A mean never amplifies an error, so the
iteration converges however the states were sampled (Gordon 1995). On whole-numbered states it is a table.
"""

import numpy as np
import torch
from scipy import sparse
from scipy.spatial import KDTree
from torch import Tensor

from torchfv.arrays import Floats, unique_rows
from torchfv.critics.fitted.problem import Fit, Problem
from torchfv.runtime import State

_NEIGHBOURS = 6
"""Enough to surround a state in a few coordinates; more would blur the values across a cliff."""
_SWEEPS = 256
"""Each fit starts from the last, so the values look further ahead than this."""
_LEAK = 1e-3
"""Relative values are discounted by this much a step, which bounds them where the policy gets trapped."""


class Neighbours:
    """The function that has `values` at `anchors` `[anchor, observation]`."""

    def __init__(self, anchors: Floats, values: Floats) -> None:
        self.values, spreads = values, anchors.std(0)
        self._scales = np.where(spreads > 0, spreads, 1)
        self._tree = KDTree(anchors / self._scales)

    def shares(self, states: Tensor) -> sparse.csr_array:
        """`[state, anchor]`: weights that fall with the square of the distance (Shepard 1968)."""
        distinct, places = unique_rows(states.numpy())
        count = min(_NEIGHBOURS, self._tree.n)
        distances, nearest = self._tree.query(distinct / self._scales, list(range(1, count + 1)), eps=0.5)
        weights = np.where(distances[:, :1] > 0, 1 / np.maximum(distances, 1e-100) ** 2, distances == 0)
        weights /= weights.sum(1, keepdims=True)
        rows = np.arange(0, weights.size + 1, count)
        return sparse.csr_array((weights.ravel(), nearest.ravel(), rows), (len(distinct), self._tree.n))[
            places
        ]

    def __call__(self, states: Tensor) -> Tensor:
        return torch.from_numpy(self.shares(states) @ self.values)


def fit_neighbours(problem: Problem, memory: State) -> Fit:
    """Evaluate the policy on the finite chain that the samples make, by (relative) value iteration."""
    outcomes, weights = problem.outcomes, problem.weights.numpy()
    anchors, owners = unique_rows(outcomes.states.numpy())
    function, masses = Neighbours(anchors, np.zeros(len(anchors))), np.bincount(owners, weights)
    shares = weights / masses[owners]
    # A relative value is the cost to come, less the cost rate times the time to come: a column for each.
    parts = (outcomes.costs, outcomes.durations)[: 1 + problem.average]
    steps = np.column_stack([np.bincount(owners, shares * outcomes.mean(part).numpy()) for part in parts])
    totals = Neighbours(**memory)(torch.from_numpy(anchors)).numpy() if memory else np.zeros(steps.shape)
    discount = problem.discount * (1 - _LEAK * problem.average)
    going_on = discount * shares[:, None] * (outcomes.chances * ~outcomes.ends).numpy()
    sources = np.repeat(owners, going_on.shape[1])
    branches = sparse.csr_array((going_on.ravel(), (sources, np.arange(len(sources)))))
    moves = branches @ function.shares(outcomes.next_states.flatten(0, 1))

    for _ in range(_SWEEPS):
        totals = steps + moves @ totals
        if problem.average:
            gains = masses @ totals
            totals -= gains
    memory.update(anchors=anchors, values=totals)
    cost_rate = float(gains[0] / gains[1]) if problem.average and gains[1] > 0 else 0.0
    function.values = totals[:, 0] - cost_rate * totals[:, -1]
    return Fit(function, cost_rate, discount)
