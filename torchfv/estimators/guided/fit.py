"""Fits the value by TD(lambda) down the family tree of the particles.

A segment from x to y, with the likelihood ratio L, gives each head v with the soft cost s the target

    G(x) = s(x) + (1 - s(x)) discount L (v(y) + lambda sum over the copies c of y: factor_c (G_c - v(y)))

The loss G / v + log v is least where v is the mean of G, whatever its size. A state counts for a head by
that head's share of the value there: under the value's own tilt L v(y) then hardly depends on y. One target
for the sum of the heads would let one grow on the errors of another, and hide those of a small one.

The heads take Newton steps. Their curvature is midway between the observed and the expected one, so that no
step multiplies or divides the value by more than e^2. A user's module takes Adam's steps.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchfv.estimators.guided.particles import Turn
from torchfv.estimators.guided.value import Value, by_knots
from torchfv.threads import Threads

_TRACE, _SWEEPS = 0.92, 3
"""Lambda, and the Newton steps in a round. Selection takes the states off their own law, so TD can diverge:
at 0.8, or with ten steps, lines of queues lose the way to their cost."""
_RIDGE, _DAMPING, _FEW = 10.0, 3e-3, 3.0
"""A step in the slopes is held back as if by so many rows with no error, and by this share of the curvature.
The counters rise together on the way to a cost, so more damping stalls the fit. A level has the third."""
_ROUNDING = 1e-5
"""Of sums in float32."""
_WORK, _FEWEST_ROWS = 2**24, 2048
"""Rows times coefficients in a step, which then takes about as long as its targets do."""
_OWN_STEPS, _OWN_BATCH, _OWN_RATE = 30, 1024, 0.003
"""Adam's step for a user's module, whose scale is not known."""
_RATIOS, _PULL = (-2.0, 50.0), 0.05
"""Each head's target over the value is clipped to these, and a user's module is held near its old self by
this weight, so that one lucky lineage cannot throw the fit."""
_SPAN = 1e9
"""No share, factor or ratio goes further from 1, which keeps their products finite in float32."""


class _Ends:
    """Where the segments of one turn ended. The starts of the next turn are copies of these."""

    def __init__(self, value: Value, turn: Turn) -> None:
        self.turn, self.parents, self.hats = turn, turn.parents.flatten(), value.hats(turn.clocks.flatten())
        self.features = value.features(turn.ends.inputs, turn.ends.soft)


def fit(
    value: Value, turns: Sequence[Sequence[Turn]], discount: float, rng: np.random.Generator, threads: Threads
) -> None:
    """Fit `value` to some runs of `turns` in a row."""
    records = threads.map(lambda own: [_Ends(value, turn) for turn in own], turns)
    for sweep in range(_SWEEPS if value.used else 0):
        moments = threads.map(partial(_moments, value, discount, sweep), records)
        value.coefficients[: value.used, :-1] += _step(torch.stack(moments).sum(0))
    if value.own is not None:
        found = [
            (ends.turn.ends.inputs[ends.parents], 1 + (shares.sum(1)[:, ends.parents] * (ratios - 1)).sum(0))
            for one in records
            for ends, ratios, shares in _targets(value, one, discount)
        ]
        inputs, ratios = map(torch.cat, zip(*found, strict=True))
        _descend(value, inputs, ratios, rng)


def _targets(
    value: Value, record: Sequence[_Ends], discount: float
) -> Iterator[tuple[_Ends, Tensor, Tensor]]:
    """Backwards in time: some ends, `[head, copy]` their copies' targets over the heads, and the shares."""
    ahead = traces = torch.zeros(0)
    for ends in reversed(record):
        _, shares, uncapped = value.shares(value(ends.features, ends.hats))
        logs, turn = uncapped.clamp(max=0) + value.correction(ends.turn.ends.inputs), ends.turn
        corrected = torch.ones_like(logs)
        if ends is not record[-1]:
            starts, soft = logs[:, ends.parents], turn.ends.soft[:, ends.parents]
            # A head that stops here is paid, and has nothing ahead.
            ratios = _exp(soft - starts) + (1 - _exp(soft)) * discount * traces * _exp(ahead - starts)
            room = 1 / shares.sum(1).clamp_(min=1 / _SPAN)[:, ends.parents]
            ratios.clamp_(_RATIOS[0] * room, _RATIOS[1] * room)
            corrected.index_add_(
                1, ends.parents, (ratios - 1) * (_TRACE * turn.factors).clamp(max=_SPAN).float()
            )
            # The pieces answer for what the cap hides, or they would overrate the states just short of it.
            # Not so far from the term: a hit may be certain long before it comes, and the way there is steep.
            yield ends, ratios * _exp(-uncapped.relu()[:, ends.parents] * _exp(soft)), shares
        going = (turn.moved.ratios * turn.moved_only(turn.alive.flatten())).log().float()
        ahead, traces = turn.moved_only(logs.T).T + going, turn.moved_only(corrected.T).T


def _exp(logs: Tensor) -> Tensor:
    return logs.clamp(-math.log(_SPAN), math.log(_SPAN)).exp_()


@torch.inference_mode()
def _moments(value: Value, discount: float, sweep: int, record: Sequence[_Ends]) -> Tensor:
    """`[head, piece, knot, feature, feature and error]`: sums of products, where each piece has its share."""
    heads, pieces, knots, width = value.coefficients[: value.used, :-1].shape
    sums = value.coefficients.new_zeros(heads, pieces * knots * width, width + 1)
    stride = math.ceil(
        len(record) * len(record[0].parents) / max(_WORK // sums[..., 0].numel(), _FEWEST_ROWS)
    )
    for number, (ends, ratios, shares) in enumerate(_targets(value, record, discount)):
        rows = slice((number + sweep) % stride, None, stride)
        both = torch.stack([ratios - 1, (1 + ratios.abs()) / 2])
        errors, curvatures = both.new_zeros(2, heads, 1, shares.shape[2]).index_add_(
            3, ends.parents, both[:, :, None]
        )[..., rows]
        features, shares = ends.features[..., rows].contiguous(), shares[:, :-1, None, rows].contiguous()
        weighted = shares * by_knots(features, ends.hats[:, rows])[:, None]
        sums.baddbmm_(weighted.flatten(1, 2), torch.cat([features * curvatures, errors], 1).mT)
    return sums.view(heads, pieces, knots, width, -1).double()


def _step(moments: Tensor) -> Tensor:
    """One step: each piece at each knot regresses the errors where it makes up the value."""

    def centred(sums: Tensor) -> tuple[Tensor, Tensor]:
        means = sums[..., 1:, :1] / sums[..., :1, :1].clamp(min=1e-20)
        return means[..., 0], sums[..., 1:, 1:] - means * sums[..., :1, 1:]

    whole = moments.sum((1, 2), keepdim=True)
    variances = centred(whole)[1].diagonal(dim1=3, dim2=4).relu() / whole[..., 0, :1].clamp(min=1e-20)
    masses, (means, table) = moments[..., 0, 0], centred(moments)
    gram, pulls = table[..., :-1], table[..., -1]
    own = gram.diagonal(dim1=3, dim2=4)
    own.add_(_RIDGE * variances + _DAMPING * own + _ROUNDING * (masses[..., None] * means.square() + 1))
    slopes, level = torch.linalg.solve(gram, pulls), moments[..., 0, -1] / (masses + _FEW)
    return torch.cat([(level - (slopes * means).sum(-1))[..., None], slopes], -1).float()


def _descend(value: Value, inputs: Tensor, ratios: Tensor, rng: np.random.Generator) -> None:
    """Train the user's module on what the heads have left, which is the `ratios` of targets to values."""
    assert value.own is not None
    if not (parameters := [one for one in value.own.parameters() if one.requires_grad]):
        return
    before, optimiser = torch.as_tensor(value.correction(inputs)), torch.optim.Adam(parameters, _OWN_RATE)
    for rows in torch.from_numpy(rng.integers(len(inputs), size=(_OWN_STEPS, _OWN_BATCH))).to(inputs.device):
        optimiser.zero_grad()
        with torch.enable_grad():
            _loss(value.correction(inputs[rows]) - before[rows], ratios[rows]).backward()
        optimiser.step()


def _loss(changes: Tensor, ratios: Tensor) -> Tensor:
    """A negative target counts by its tangent, as does a value that has fallen far: neither is bounded."""
    falls = (-changes).clamp(max=3)
    convex = ratios.clamp(min=0) * falls.exp() * (1 - changes - falls) + (1 - ratios.clamp(max=0)) * changes
    return (convex + _PULL * changes**2).mean()
