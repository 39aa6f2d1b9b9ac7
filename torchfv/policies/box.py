"""The box of states over which a policy lays out its features."""

from typing import Any

import numpy as np

from torchfv.arrays import Floats
from torchfv.model.network import model_of
from torchfv.model.simulator import Simulator, initial_states, is_episodic, observe
from torchfv.policies.search import search

OPEN_SPAN = 32.0
"""How far past its start the features seen along a coordinate that nothing is known to bound."""
_GLANCE = 8
"""Within stated bounds, so many steps tell whether the states are whole numbers."""


def default_box(system: Any, explore: bool = False) -> tuple[Floats, Floats, bool]:
    """The lower and the upper corner, and whether the whole-numbered points between them list the states.

    Args:
        system: a network or a simulator.
        explore: whether to search a simulator that states no `bounds`. An episodic one always is.
    """
    if model := model_of(system):
        lower = np.where(np.isfinite(model.lower_bounds), model.lower_bounds, model.initial - OPEN_SPAN)
        upper = np.where(np.isfinite(model.upper_bounds), model.upper_bounds, model.initial + OPEN_SPAN)
        return lower, upper, bool(np.isfinite([model.lower_bounds, model.upper_bounds]).all())
    start = observe(system, initial_states(system, 1))[0].numpy()
    bounds = _stated_bounds(system, start)
    if bounds is not None:
        return bounds[0], bounds[1], search(system, _GLANCE).whole
    if explore or is_episodic(system):
        seen = search(system)
        if seen.settled or not seen.whole:  # Otherwise it is a queue, seldom as long as a search makes it.
            return seen.box[0], seen.box[1], seen.whole
    return np.minimum(start, 0), start + OPEN_SPAN, True


def _stated_bounds(simulator: Simulator, start: Floats) -> Floats | None:
    """Its `bounds`, if they are two finite corners round the start; the name may mean something else."""
    try:
        lower, upper = bounds = np.array(getattr(simulator, "bounds", ()), float).reshape(2, len(start))
    except (TypeError, ValueError, RuntimeError):
        return None
    return bounds if np.isfinite(bounds).all() and ((lower <= start) & (start <= upper)).all() else None
