"""Loads for a cost that no term names, as in a simulator: planes that part its costly states from the rest.

A plane starts at right angles to the way from the typical states to the likeliest costly one that no plane
covers, as in first-order reliability methods. Logistic regression then turns it to part the costly states
near it from all others, and it is moved to where their cost begins.

A simulator's planes come in pairs. Limits are often two-sided, and the far side is too rare to be met by
chance. So while one of a pair has next to no cost of its own it mirrors the other, and leads particles
there. A user's score has the first plane to itself, which serves a costly set too curved for the others.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfv.estimators.guided.circuit import holds
from torchfv.estimators.guided.particles import Turn
from torchfv.estimators.guided.value import Value, with_score

_COSTLY = 10.0
"""A step is costly if it has this many times the mean value."""
_STATES = 1024
"""To fit to, of each kind: costly, near a plane, and any other."""
_ITERATIONS, _RIDGE = 12, 1e-5
"""Of Newton's method. The ridge leaves the boundary about a tenth of a deviation wide."""
_NEAR, _COVERED = 0.6, 0.85
"""A costly state counts for a plane, and is covered by it, if it is so far along its way. One that is not
covered gets a new plane, whatever its weight: that says little of a cost to which nothing has led."""
_ASKEW = 0.05
"""The angle by which a plane may be off, which matters for states that lie far along it."""
_SCORED = 0.3
"""The share of the cost that the plane of a score is credited with."""
_BEYOND = 2.0
"""A mirror lies further out, by so many factors of e in the soft cost."""
_LOST = 0.01
"""A plane with less than this share of its partner's cost may have lost the way to its own."""
_SHORT = 0.25
"""The share of its cost that lies before a plane."""


def place_planes(value: Value, turns: Sequence[Turn], spreads: Tensor, rng: np.random.Generator) -> None:
    """Fit the planes of `value` to the costly steps of `turns`, given the typical `spreads` of the inputs."""
    circuit, planes, first = value.circuit, int(value.planes), int(value.score is not None)
    if not len(circuit.levels) or (found := _points(value, turns, spreads, rng)) is None:
        return
    (costs, masses, others), size = found, value.terms.changes.shape[1]
    if first and (level := _onset(costs[:, size], masses)) > 0:
        normal = pad(1 / (level * spreads[size:]), (size, 0))
        circuit.place(0, normal, 1 + float(normal @ value.centre), not value.plane_shares[0])
        value.plane_shares[0] = _SCORED
    found, paired = (costs[:, :size], masses, others[:, :size]), not value.terms.network
    normals = circuit.normals * spreads / (circuit.levels - circuit.normals @ value.centre)[:, None]
    normals, sums = _turned(normals[first:planes, :size], *found)
    # One new plane a round: costly states are first found far out, and most are covered once it has turned.
    slack = _ASKEW * found[0].norm(dim=1, keepdim=True) * normals.norm(dim=1)
    stray = masses * (found[0] @ normals.T + slack < _COVERED).all(1)
    if first + len(normals) + paired < len(circuit.levels) and stray.any():
        seed = found[0][stray.argmax()]
        seed = seed / seed.square().sum().clamp(min=1e-12)
        normals, sums = _turned(torch.cat([normals, torch.stack([seed, 0 * seed][: 1 + paired])]), *found)
    value.plane_shares[first : first + len(normals)].lerp_(sums, 0.5)
    shares, normals = value.plane_shares, pad(normals, (0, first)) / spreads
    # The one with the greater share goes first, so that the other can mirror it.
    for plane in sorted(range(first, first + len(normals)), key=lambda one: -float(shares[one])):
        normal, other = normals[plane - first], first + ((plane - first) ^ 1)
        if paired and shares[plane] < _LOST * shares[other]:
            normal = -circuit.normals[other] / (1 + _BEYOND / circuit.sharpness[circuit.planes][other])
            if shares[plane]:
                value.mirror(plane, other)
        circuit.place(plane, normal, 1 + float(normal @ value.centre), plane >= planes)
    value.planes.fill_(first + len(normals))


def _points(
    value: Value, turns: Sequence[Turn], spreads: Tensor, rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor] | None:
    """Some costly states that no term names, their shares of that cost, and other states; standardised."""
    charges = torch.cat([turn.moved.charges for turn in turns])
    weights = torch.cat([turn.before.weights.flatten() * turn.moved.ratios for turn in turns])
    costly = (charges > _COSTLY * (weights @ charges) / weights.sum()) & (weights > 0)
    if not costly.any():
        return None
    values = torch.cat([turn.moved_only(turn.ends.logs) for turn in turns])
    near = ~costly & (values >= values[~costly].quantile(0.85))
    rows = torch.cat([_some(costly, rng), _some(near, rng), _some(~costly, rng)])
    scenes = [
        with_score(torch.cat(own)[rows], value.score)
        for own in zip(*(t.moved.scenes for t in turns), strict=True)
    ]
    # The cost of a step has its cause before or after it: in whichever state tends to be more unusual.
    masses = (weights * charges * costly)[rows]
    inputs = max(scenes, key=lambda one: float(masses @ ((one - value.centre) / spreads).norm(dim=1)))
    unnamed = ~holds(value.circuit.terms(value.circuit(inputs, hard=True))).any(0)
    points, inside = (inputs - value.centre) / spreads, costly[rows] & unnamed
    masses = masses[inside]
    return (points[inside], masses / masses.sum(), points[~costly[rows]]) if inside.any() else None


def _turned(normals: Tensor, costs: Tensor, masses: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """Fit `normals` so that `normal @ point >= 1` holds for the `costs` near each, and for no `others`.

    Returns them, and the sum of the `masses` of each one's costs.
    """
    heights, turned, sums = costs @ normals.T, normals.clone(), normals.new_zeros(len(normals))
    for plane in range(len(normals)):
        own = (heights.argmax(1) == plane) & (heights[:, plane] >= _NEAR)
        if own.any():
            normal, sums[plane] = _parting(costs[own], others), masses[own].sum()
            level = _onset(costs[own] @ normal, masses[own])
            turned[plane] = normal / level if level > 0 else normals[plane]
    return turned, sums


def _onset(heights: Tensor, masses: Tensor) -> Tensor:
    """The height below which the share `_SHORT` of the `masses` lies."""
    heights, order = heights.sort()
    return heights[(masses[order].cumsum(0) < _SHORT * masses.sum()).sum()]


def _parting(inside: Tensor, outside: Tensor) -> Tensor:
    """The slopes of a logistic regression in which both kinds of point have the same weight."""
    points = pad(torch.cat([inside, outside]) - inside.mean(0), (0, 1), value=1.0)
    labels = (torch.arange(len(points), device=points.device) < len(inside)).to(points)
    emphases, slopes = labels / len(inside) + (1 - labels) / max(len(outside), 1), torch.zeros_like(points[0])
    for _ in range(_ITERATIONS):
        chances = torch.sigmoid(points @ slopes)
        curvature = (points.T * (emphases * chances * (1 - chances))) @ points
        curvature.diagonal().add_(_RIDGE)
        slopes += torch.linalg.solve(curvature, points.T @ (emphases * (labels - chances)) - _RIDGE * slopes)
    return slopes[:-1]


def _some(among: Tensor, rng: np.random.Generator) -> Tensor:
    rows = among.nonzero()[:, 0]
    return rows[torch.from_numpy(rng.permutation(len(rows))[:_STATES]).to(rows)]
