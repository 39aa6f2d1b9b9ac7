"""What a policy does in the states that the system can be in."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import nn

from torchfv.app.reporting.figures.labels import output_names
from torchfv.app.reporting.figures.plane import MOST_SIDE, Panel, Plane
from torchfv.arrays import Floats
from torchfv.model.network import model_of
from torchfv.model.search import explore
from torchfv.policies.call import acceptance
from torchfv.policies.continuous import greedy_actions
from torchfv.policies.shape import Shape

_MOST_PANELS, _ACROSS = 24, 4
_MOST_STATES = MOST_SIDE**2
_MARGIN = 3
"""Values shown beyond the largest one seen, for a counter that stays far from any limit."""


def draw_decisions(system: Any, states: Floats, panels: list[Panel], title: str = "Final policy") -> Figure:
    """Draw the `panels` of `choices`, each over the two coordinates that say most about it."""
    shown = panels[:_MOST_PANELS]
    rows = math.ceil(len(shown) / _ACROSS)
    columns = math.ceil(len(shown) / rows)
    figure = Figure(figsize=(4.4 * columns, 0.4 + 3.2 * rows), layout="constrained")
    for place, panel in enumerate(shown, 1):
        plane = Plane(system, states, panel)
        plane.draw(figure.add_subplot(rows, columns, place), panel)
    title += f": {len(shown)} of {len(panels)} choices" * (len(shown) < len(panels))
    figure.suptitle(title + ", pooled over the other coordinates" * plane.pools, fontsize="medium", wrap=True)
    return figure


def states_to_draw(system: Any, seen: Floats) -> Floats:
    """`[state, observation]`: some of those `seen`. Of up to two counters, all that lie nearby."""
    model = model_of(system)
    if model is not None and seen.shape[1] <= 2:
        bounds, top = model.upper_bounds, seen.max(0)
        near = explore(model, _MOST_STATES).states.T
        seen = np.vstack(
            [seen, near[(near <= np.where(bounds <= 2 * top + _MARGIN, bounds, top + _MARGIN)).all(1)]]
        )
        return np.unique(seen, axis=0)
    return seen[:: math.ceil(len(seen) / _MOST_STATES)]


@torch.no_grad()
def choices(system: Any, policy: nn.Module, states: Floats) -> list[Panel]:
    """The chance of accepting each event, the likeliest option or action, or each continuous action."""
    shape, names, model = Shape.of(system), output_names(system), model_of(system)
    if shape.bounds:
        actions = greedy_actions(policy, shape, torch.from_numpy(states)).numpy().T
        return [
            Panel(name, action, style={"cmap": "RdYlBu", "vmin": low, "vmax": high})
            for name, action, low, high in zip(names, actions, *shape.bounds, strict=True)
        ]
    outputs = acceptance(policy, states.T)
    if model is None:
        return [Panel("likeliest action", outputs.argmax(0).astype(float), names)]
    open_ = model.choices.open(states.T)
    shares, style = model.choices.shares(states.T, outputs), {"cmap": "RdYlBu", "vmin": 0, "vmax": 1}
    events = [
        Panel(names[column], np.where(open_[column], shares[column], np.nan), style=style, own=own)
        for column, own in enumerate(model.choices.own_counters.tolist())
    ]
    return events + [
        Panel(name, np.where(open_[group].any(0), shares[group].argmax(0), np.nan), names[group])
        for name, group in model.choices.decisions.items()
    ]
