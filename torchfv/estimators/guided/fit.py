"""Fits the value by TD(lambda) down the family tree of the particles.

A segment from x to y, with the likelihood ratio L, has the target

    G(x) = payment + discount L (value(y) + lambda sum over the copies c of y: factor_c (G_c - value(y)))

The loss G / value + log value is least where the value is the mean of G, whatever its size. Under the value's
own tilt L value(y) hardly depends on y, so the targets have little noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import math

import numpy as np
import torch
from torch import Tensor

from torchfv.estimators.guided.particles import K, Turn
from torchfv.estimators.guided.value import BASE, Look, Value, summed

_TRACE = K("TRACE", 0.8)
"""Lambda. Near 1, a target rests on the few lineages that survive."""
_SWEEPS, _RIDGE, _STEP = K("SWEEPS", 6), K("RIDGE", 10.0), K("STEP", 1.0)
_WORK, _FEWEST_ROWS = 1e9, 4096
_OWN_STEPS, _OWN_BATCH, _OWN_RATE = 30, 1024, 0.003
"""Adam's step for a user's module, whose scale is not known."""
_RATIOS, _PULL = (-2.0, K("CLIP", 50.0)), 0.05
"""Targets over the old value are clipped to these, and the new value is held near the old one by this weight,
so that one lucky lineage cannot throw the fit."""


class _Rows(NamedTuple):
    inputs: Tensor
    soft: Tensor
    clocks: Tensor

    def take(self, rows: Tensor) -> _Rows:
        return _Rows(self.inputs.index_select(0, rows), self.soft.index_select(0, rows), self.clocks[rows])


def fit(value: Value, records: Sequence[Sequence[Turn]], discount: float, rng: np.random.Generator) -> None:
    """Fit `value` to some `records` of turns in a row, in each of which it pays one part in `span`."""
    turns = [turn for record in records for turn in record]
    starts = _Rows(
        torch.cat([turn.starts.inputs for turn in turns]),
        torch.cat([turn.starts.soft.T for turn in turns]),
        torch.cat([turn.before.clocks.flatten() for turn in turns]),
    )
    widest = 2 + int(value.free.sum(1).max())
    count = max(int(_WORK / (max(value.used, 1) * value.coefficients.shape[2] * widest**2)), _FEWEST_ROWS)
    for _ in range(_SWEEPS if value.used else 0):
        found = [_targets(value, record, discount) for record in records]
        old, ratios = (torch.cat(part) for part in zip(*found, strict=True))
        if K("V", 0) > 1: print("   td", ratios.mean().item(), ratios.clamp(min=1e-2).log().std().item(), (ratios>=50).float().mean().item(), (ratios<0).float().mean().item())
        rows = torch.from_numpy(rng.permutation(len(old))[:count]).to(old.device)
        _score(value, starts.take(rows), ratios[rows] - 1)
    if value.own is not None:
        _descend(value, starts.inputs, torch.cat([_targets(value, one, discount)[1] for one in records]), rng)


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


def _score(value: Value, rows: _Rows, errors: Tensor) -> None:
    """One step of Fisher scoring: each piece at each knot regresses the `errors` where it makes up the value."""
    pieces = value(rows.inputs, rows.soft.T, rows.clocks)
    heads, hats = summed(pieces), value.hats(rows.clocks)
    scales = value.prices[: value.used, None].float() - heads.relu() - value.total(heads)
    shares = pieces[:, :-1].add_(scales[:, None]).clamp_(min=-30).exp_()
    offsets = (rows.inputs - value.centre).float()
    for head, own in enumerate(shares):
        free = value.free[head].nonzero()[:, 0]
        features = torch.cat([torch.ones_like(errors)[:, None], rows.soft[:, head, None] - float(value.anchors[head]), offsets[:, free]], 1)
        mine = own.sum(0)
        scales = (mine @ (features - mine @ features / mine.sum()).square() / mine.sum()).double()
        for knot, hat in enumerate(hats):
            near = (mine * hat > 1e-3).nonzero()[:, 0]
            step = _regression(features[near], (own[:, near] * hat[near]), errors[near], scales)
            value.coefficients[knot, head, :-1].index_add_(1, torch.cat([free.new_tensor([0, 1]), 2 + free]), step)


def _regression(features: Tensor, weights: Tensor, errors: Tensor, scales: Tensor) -> Tensor:
    masses = weights.sum(1, keepdim=True)
    means = weights @ features[:, 1:] / masses.clamp(min=1e-20)
    centred = features[:, 1:] - means[:, None]
    weighted = (centred * weights[..., None]).mT
    gram, pulls = (weighted @ centred).double(), (weighted @ errors).double()
    own = gram.diagonal(dim1=1, dim2=2)
    own.add_(_RIDGE * scales[1:] + K("LM", 0.01) * own + 1e-9 * (1 + means.square()))
    slopes = torch.linalg.solve(gram, pulls)
    level = weights @ errors / (masses[:, 0] + K("LR", 3.0))
    size = (level**2 + (slopes * pulls).sum(1) / (masses[:, 0] + 1)).sqrt().clamp(min=1e-9)
    step = torch.cat([(level - (slopes * means).sum(1))[:, None], slopes], 1)
    return (step * (_STEP * size.clamp(min=1).log().add(1) / size.clamp(min=1))[:, None]).float()


def _loss(changes: Tensor, ratios: Tensor) -> Tensor:
    """A negative target counts by its tangent, and so does a value that has fallen far: neither is bounded."""
    falls = (-changes).clamp(max=3)
    convex = ratios.clamp(min=0) * falls.exp() * (1 - changes - falls) + (1 - ratios.clamp(max=0)) * changes
    return (convex + _PULL * changes**2).mean()


def _targets(value: Value, record: Sequence[Turn], discount: float) -> tuple[Tensor, Tensor]:
    """The logarithm of the value at each start of the `record`, and its target over that value."""

    def look(one: Look, clocks: Tensor) -> tuple[Tensor, Tensor]:
        heads = summed(value(one.inputs, one.soft, clocks.flatten()))
        logs = value.total(heads)
        stopping = (heads.clamp_(max=0) + value.prices[: value.used, None].float() - logs + one.soft).clamp_(min=-30).exp_().sum(0)
        return (logs + value.correction(one.inputs)).double().clamp(max=700), stopping

    ends, stops = zip(*(look(turn.ends, turn.clocks) for turn in record), strict=True)
    first, stop = look(record[0].starts, record[0].before.clocks)
    starts = [first, *(end[turn.parents.flatten()] for end, turn in zip(ends[:-1], record, strict=False))]
    stops = [stop, *(end[turn.parents.flatten()] for end, turn in zip(stops[:-1], record, strict=False))]
    ratios, surplus = [], None
    for turn, start, end, stop in zip(record[::-1], starts[::-1], ends[::-1], stops[::-1], strict=True):
        ahead = end.exp()
        if surplus is not None:
            ahead.index_add_(0, turn.parents.flatten(), _TRACE * turn.factors * surplus)
        alive = turn.alive[:, : turn.parents.shape[1]].flatten()
        ahead = (ahead.view_as(turn.alive) * turn.alive)[:, : turn.parents.shape[1]].flatten()
        # A head that stops here is paid, and has nothing ahead. The constant is paid what it loses.
        paid = value.total(turn.starts.soft).double().exp() - math.exp(BASE)
        going = (1 - stop).clamp(min=0)
        target = paid + math.exp(BASE) + going * discount * turn.moved.ratios * (ahead - math.exp(BASE) * alive)
        ratios.append((target / start.exp()).clamp(*_RATIOS))
        surplus = (ratios[-1] - 1) * start.exp()
    return torch.cat(starts).float(), torch.cat(ratios[::-1]).float()
