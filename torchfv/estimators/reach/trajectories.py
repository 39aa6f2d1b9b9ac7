"""Some of the ways to a target, which show how it is met. No estimate rests on them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch

from torchfv.arrays import Floats
from torchfv.estimators.guided.teacher import Teacher
from torchfv.estimators.reach.paths import Paths
from torchfv.model.simulator import is_copyable, observe
from torchfv.resampling import resample
from torchfv.runtime import State

_SHOWN = 32
"""Enough to show a way that a tenth of the hits take."""
_POINTS, _NUMBERS = 1024, 2**24
"""The most on a trajectory, and in all that are followed: 130 MB."""
_CHUNK = 32
"""Turns that are held whole at a time."""


def plain_trajectories(paths: Paths, chance: float, steps: int) -> State | None:
    """Follow as many plain `paths` of about so many `steps` as should meet a target of this `chance`."""
    engine, runtime, stride = paths.engine, paths.runtime, math.ceil(steps / _POINTS)
    room = _NUMBERS * stride // (steps * len(engine.initial)) if is_copyable(engine.system) else _SHOWN
    count = max(int(min(_SHOWN / chance, room)), 1) if chance > 0 else 0
    rows, hits = (
        [np.vstack([np.arange(count), np.zeros(count), engine.initial[:, None].repeat(count, 1)])],
        [],
    )
    for number, moment in enumerate(paths.follow(count, runtime.rng) if count else ()):
        runtime.check()
        if not number % stride:
            rows.append(np.vstack([moment.running, moment.clocks, moment.states]))
        rows.append(np.vstack([moment.hit, moment.times, moment.arrivals]))
        hits += moment.hit.tolist()
    # The first to arrive are the quick ones, so the choice goes by their numbers.
    chosen, table = sorted(hits)[:_SHOWN], np.hstack(rows)
    return _packed(engine.system, [table[1:, table[0] == one].T for one in chosen], np.ones(len(chosen)))


@torch.no_grad()
def guided_trajectories(teacher: Teacher) -> State | None:
    """Run one replica for the time of two paths, and trace some hits back to where they set out.

    Only those that set out in the first half count, since the slow ones among the rest are cut off.
    """
    rules, now, span = teacher.rules(learning=False), teacher.replicas(1, 0), teacher.horizon
    assert span is not None
    size, half, record, hits = now.weights.shape[1], teacher.warm_up, [], []
    if not teacher.terms.network:
        rules = replace(rules, steps=math.ceil(teacher.window / _POINTS))
        half = math.ceil(teacher.window / rules.steps) + 1
    births = np.full(size, -1)
    for first in range(0, 2 * half, _CHUNK):
        turns = range(first, min(first + _CHUNK, 2 * half))
        now, (harvest,) = teacher.run([now], rules, turns, turns)
        for number, turn in enumerate(harvest.turns, first):
            clocks, parents = turn.clocks[0, :size].cpu().numpy(), turn.parents[0].cpu().numpy()
            record.append((np.column_stack([clocks * span, turn.moved.states.cpu().numpy()]), parents))
            weights = (turn.before.weights[0] * turn.moved.ratios * (turn.moved.values > 0)).cpu().numpy()
            counted = (weights > 0) & (clocks <= 1 + 1e-9) & (births >= 0) & (births <= half)
            hits += [(number, row, births[row], weights[row]) for row in np.flatnonzero(counted)]
            births = np.where(parents < size, births[parents % size], number + 1)
    if not hits:
        return None
    chosen, counts = np.unique(
        resample(np.array(hits)[:, 3], _SHOWN, teacher.runtime.rng), return_counts=True
    )
    found = []
    for last, row, birth, _ in (hits[one] for one in chosen):
        points = []
        for number in range(last, birth - 1, -1):
            points.append(record[number][0][row])
            row = record[number - 1][1][row]
        found.append(np.array([np.r_[0, teacher.engine.initial], *points[::-1]]))
    return _packed(teacher.engine.system, found, counts.astype(float))


def _packed(system: object, found: list[Floats], weights: Floats) -> State | None:
    """The fields of `Trajectories`, from tables `[point, time and counter]`."""
    if not found:
        return None
    # Of the points at one time the last stands, which leaves out what came before an episode.
    kept = [torch.from_numpy(one[np.diff(one[:, 0], append=math.inf) > 0]) for one in found]
    seen = [torch.cat([one[:, :1], observe(system, one[:, 1:]).double()], 1) for one in kept]
    table = torch.nn.utils.rnn.pad_sequence(seen, batch_first=True, padding_value=math.nan)
    return {
        "times": table[..., 0],
        "states": table[..., 1:],
        "weights": torch.from_numpy(weights / weights.sum()),
    }
