"""The weighted states that some turns have visited: all of them for a buffer, and a few for a census."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfv.estimators.guided.particles import Turn
from torchfv.particles.sample import Sample
from torchfv.resampling import thin

_CENSUS = 2**12
"""Particles in a census. Each of 48 heads then has some seven that are real."""


class Poll(NamedTuple):
    """Some states, each of which stands for so many segments and so much time."""

    inputs: Tensor
    weights: Tensor
    times: Tensor
    clocks: Tensor


def visits(turns: Sequence[Turn], timed: bool) -> list[Sample]:
    """A sample for each replica of the `turns`. If they are `timed`, it holds the hits."""
    columns = []
    for turn in turns:
        before, moved = turn.before, turn.moved
        weights, states = before.weights.flatten(), (moved.states if timed else moved.visits).clone()
        states[:, before.states.shape[2] :] += before.marks[:, :, 0].flatten(0, 1)
        times, counts = (moved.values, moved.values) if timed else (moved.times, moved.counts)
        rows = torch.cat([torch.stack([weights * times, weights * counts], 1), states], 1)
        columns.append(rows.unflatten(0, before.weights.shape))
    return [Sample(own[own[:, 1] > 0].T.cpu().numpy()) for own in torch.cat(columns, 1)]


def poll(turns: Sequence[Turn], untimed: bool, network: bool, rng: np.random.Generator) -> Poll:
    """Draw from the starts of a `network`'s segments, or the ends of a simulator's, where its hits are.

    If they are `untimed`, each segment counts as a unit of time.
    """

    def seen(turn: Turn) -> tuple[Tensor, ...]:
        weights, look = turn.before.weights.flatten(), turn.starts if network else turn.ends
        times = weights if untimed else weights * turn.moved.times
        if network:
            return weights, times, look.inputs, turn.before.clocks.flatten(), look.soft.T, look.logs
        rest = look.inputs, turn.clocks.flatten(), look.soft.T, look.logs
        return weights * turn.moved.ratios, times, *map(turn.moved_only, rest)

    weights, times, inputs, clocks, soft, logs = map(torch.cat, zip(*map(seen, turns), strict=True))
    # Each soft cost gets a part of the draws, and so do the value and the weight.
    parts = torch.cat([soft.T, torch.stack([logs, 0 * logs]).float()]) + weights.log().float()
    parts = parts.sub_(parts.amax(1, keepdim=True)).clamp_(min=-30).exp_()
    emphases = parts.new_tensor([1.0] * soft.shape[1] + [1 + soft.shape[1] / 2, 1 + soft.shape[1] / 4])
    kept = thin(((emphases / parts.sum(1)) @ parts).double().cpu().numpy(), _CENSUS, rng)
    rows, chances = (torch.from_numpy(one).to(weights.device) for one in kept)
    return Poll(inputs[rows], weights[rows] / chances, times[rows] / chances, clocks[rows])
