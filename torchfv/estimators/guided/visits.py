"""The weighted states that some turns have visited."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from torchfv.estimators.guided.particles import Turn
from torchfv.estimators.sample import Sample

_LEVEL = math.log(8)
"""A level spans this factor in the value, about as a rung of the ladder does."""


def visits(turns: Sequence[Turn], timed: bool) -> list[Sample]:
    """A sample for each replica of the `turns`. If they are `timed`, it holds the hits."""
    columns = []
    for turn in turns:
        before, moved = turn.before, turn.moved
        weights, states = before.weights.flatten(), (moved.states if timed else moved.visits).clone()
        states[:, before.states.shape[2] :] += before.marks[:, :, 0].flatten(0, 1)
        times, counts = (
            weights * one for one in ((moved.values,) * 2 if timed else (moved.times, moved.counts))
        )
        levels = (turn.starts.logs / _LEVEL).floor().clamp(min=0)
        columns.append(
            torch.cat([torch.stack([times, counts, levels], 1), states], 1).unflatten(0, before.weights.shape)
        )
    return [Sample(own[own[:, 1] > 0].T.cpu().numpy()) for own in torch.cat(columns, 1)]
