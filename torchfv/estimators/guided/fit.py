"""Fits the value by TD(lambda) down the family tree of the particles.

A segment from x to y, with the likelihood ratio L, has the target

    G(x) = payment + discount L (value(y) + lambda sum over the copies c of y: factor_c (G_c - value(y)))

The loss G / value + log value is least where the value is the mean of G, whatever its size. Under the value's
own tilt L value(y) hardly depends on y, so the targets have little noise.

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
from torchfv.estimators.guided.value import BASE, Value, by_knots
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
"""Targets over the value are clipped to these, and a user's module is held near its old self by this weight,
so that one lucky lineage cannot throw the fit."""


class _Ends:
    """Where the segments of one turn ended. The starts of the next turn are copies of these."""

    def __init__(self, value: Value, turn: Turn) -> None:
        self.turn, self.parents, soft = turn, turn.parents.flatten(), turn.ends.soft
        self.features, self.hats = value.features(turn.ends.inputs, soft), value.hats(turn.clocks.flatten())
        self.soft, self.paid = soft.clamp(min=-30).exp_(), value.total(soft).double().exp()[self.parents]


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
            (ends.turn.ends.inputs[ends.parents], ratios)
            for one in records
            for ends, ratios, _ in _targets(value, one, discount)
        ]
        inputs, ratios = map(torch.cat, zip(*found, strict=True))
        _descend(value, inputs, ratios, rng)


def _targets(
    value: Value, record: Sequence[_Ends], discount: float
) -> Iterator[tuple[_Ends, Tensor, Tensor]]:
    """Backwards in time: some ends, their copies' targets over their values, and the pieces' shares."""
    ahead = None
    for ends in reversed(record):
        logs, shares, excess = value.shares(value(ends.features, ends.hats))
        values = (logs + value.correction(ends.turn.ends.inputs)).double().clamp_(max=700).exp_()
        if ahead is not None:
            # A head that stops here is paid, and has nothing ahead.
            going = (1 - (shares.sum(1) * ends.soft).sum(0)).clamp_(min=0)[ends.parents]
            starts = values[ends.parents]
            ratios = ((ends.paid + going * discount * ahead) / starts).clamp_(*_RATIOS)
            values.index_add_(0, ends.parents, _TRACE * ends.turn.factors * (ratios - 1) * starts)
            # The pieces answer for what the cap hides, or they would overrate the states just short of it.
            uncapped = 1 + (shares.sum(1) * excess.expm1_()).sum(0)
            yield ends, ratios.float() / uncapped[ends.parents], shares
        ahead = ends.turn.moved.ratios * ends.turn.moved_only(
            (values - math.exp(BASE)) * ends.turn.alive.flatten()
        )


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
        errors, curvatures = both.new_zeros(2, ends.soft.shape[1]).index_add_(1, ends.parents, both)[:, rows]
        features, shares = ends.features[..., rows].contiguous(), shares[:, :-1, None, rows].contiguous()
        weighted = shares * by_knots(features, ends.hats[:, rows])[:, None]
        sums.baddbmm_(
            weighted.flatten(1, 2), torch.cat([features * curvatures, errors.expand(heads, 1, -1)], 1).mT
        )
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
