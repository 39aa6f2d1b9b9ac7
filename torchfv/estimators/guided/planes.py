"""Loads for a cost that no term names, as in a simulator: planes that part its costly states from the rest.

Each plane starts at right angles to the way from the typical states to a likely costly one, as in first-order
reliability methods. Logistic regression then turns all of them until their union is the costly set.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfv.estimators.guided.circuit import holds
from torchfv.estimators.guided.particles import Turn
from torchfv.estimators.guided.value import Value, with_score

_COSTLY = 10.0
"""A step is costly if it has this many times the mean value."""
_STATES = 1024
"""Of each kind, to fit to."""
_STEPS, _RATE, _EDGE = 100, 0.03, 40.0
"""Adam's steps and their size, and the logit's rise over the way from the typical states to a plane."""
_COVERED, _STRAY = 0.85, 0.03
"""A plane covers the states that are this far along its way. Once this share of the cost is beyond all planes,
it gets a new one."""


def place_planes(value: Value, turns: Sequence[Turn], spreads: Tensor, rng: np.random.Generator) -> None:
    """Fit the planes of `value` to the costly steps of `turns`, given the typical `spreads` of the inputs."""
    circuit, planes = value.circuit, int(value.planes)
    charges = torch.cat([turn.moved.charges for turn in turns])
    weights = torch.cat([turn.before.weights.flatten() * turn.moved.ratios for turn in turns])
    costly = charges > _COSTLY * (weights @ charges) / weights.sum()
    if not len(circuit.levels) or not costly.any():
        return
    scenes = [torch.cat(own) for own in zip(*(turn.moved.scenes for turn in turns), strict=True)]
    rows = torch.cat([_some(costly, rng), _some(~costly, rng)])
    inputs = torch.stack([with_score(scene[rows], value.score) for scene in scenes])
    points, inside = (inputs - value.centre) / spreads, costly[rows]
    # A costly step has its cause in the more unusual of its states, and another step in neither.
    radii = points.norm(dim=2)
    chosen = torch.where(inside, radii.argmax(0), radii.argmin(0)), torch.arange(len(rows), device=rows.device)
    unnamed = ~holds(circuit.terms(circuit(inputs[chosen], hard=True))).any(0)
    points, inside, masses = points[chosen][unnamed], inside[unnamed], (weights * charges)[rows][unnamed]
    if not inside.any():
        return
    masses = masses[inside] / masses[inside].sum()
    normals = circuit.normals[:planes] * spreads / (circuit.levels - circuit.normals @ value.centre)[:planes, None]
    while len(normals) < len(circuit.levels):
        stray = masses * (points[inside] @ normals.T < _COVERED).all(1)
        if stray.sum() < _STRAY:
            break
        seed = points[inside][stray.argmax()]
        normals = torch.cat([normals, (seed / seed.square().sum().clamp(min=1e-12))[None]])
    rarity = -math.log(float(weights[costly].sum() / weights.sum()))
    for plane, normal in enumerate(_turned(normals, points, inside) / spreads):
        circuit.place(plane, normal, 1 + float(normal @ value.centre), rarity if plane >= planes else None)
    value.planes.fill_(len(normals))


def _turned(normals: Tensor, points: Tensor, inside: Tensor) -> Tensor:
    """Fit the `normals` so that `points` are `inside` where `normal @ point >= 1` for some normal."""
    sizes = normals.norm(dim=1, keepdim=True)
    turned, says = (normals / sizes).requires_grad_(), torch.where(inside, 1 / inside.sum(), 1 / (~inside).sum())
    optimiser = torch.optim.Adam([turned])
    for step in range(_STEPS):
        optimiser.param_groups[0]["lr"] = _RATE * (1 - step / _STEPS)
        optimiser.zero_grad()
        with torch.enable_grad():
            logits = _EDGE * ((points @ (turned * sizes).T).amax(1) - 1)
            (says.to(logits) @ torch.nn.functional.softplus(torch.where(inside, -logits, logits))).backward()
        optimiser.step()
    return turned.detach() * sizes


def _some(among: Tensor, rng: np.random.Generator) -> Tensor:
    rows = among.nonzero()[:, 0]
    return rows[torch.from_numpy(rng.permutation(len(rows))[:_STATES]).to(rows)]
