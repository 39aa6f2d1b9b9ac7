"""Where the unbounded counters of a network are cut off."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from torchfv.arrays import Floats
from torchfv.exact import OutOfRange, TooLarge
from torchfv.exact.space import Window
from torchfv.exact.thresholds import beyond
from torchfv.model.expressions.spans import Box
from torchfv.model.expressions.trees import members
from torchfv.model.model import Model

Result = TypeVar("Result")

_GROWTH = 1.5
"""Of each side of a window. With three free counters, that already triples the states."""
_FAR_STATES = 3000
"""The states of the far window, which take a few hundredths of a second to solve."""
_MOST_DOUBLINGS = 14
"""A threshold that lies further out than this takes more states than can be solved."""


def widening(
    model: Model,
    under: Callable[[Window], Result],
    leaking: Callable[[Result], int],
    settled: Callable[[Result, Result], bool],
    cover: Floats | None = None,
) -> Result:
    """Solve `under` ever wider windows, until the result no longer depends on the window.

    A tail that has died away may rise again, as when a long queue provokes retries. So a solution that has
    settled is also held against one in a far window, if that is not too large.

    Args:
        model: the network.
        under: solves it in a window, or raises `TooLarge`.
        leaking: how many states a solution has, or 0 if nothing beyond its window can matter.
        settled: whether a solution is good enough, judged beside one in a narrower window.
        cover: states `[counter, particle]` that the window must hold.
    """
    unbounded = np.isinf([model.lower_bounds, model.upper_bounds])
    ends = np.where(unbounded, _first_extent(model, cover), np.inf) * [[-1], [1]]
    solution, last = under(_window(ends)), None
    try:
        while unbounded.any() and (states := leaking(solution)):
            if last is None or not settled(solution, last):
                ends = _scaled(ends, _GROWTH)
                solution, last = under(_window(ends)), solution
            elif (far := _far_solution(model, under, ends, states)) and not settled(far[0], solution):
                (solution, ends), last = far, None
            else:
                break
    except TooLarge as error:
        names = ", ".join(np.array(model.counter_names)[unbounded.any(0)])
        raise TooLarge(
            f"{names}: unbounded, and the result still depends on where it is cut off when {error}; "
            "check that the system is stable, or add a limit"
        ) from None
    return solution


def _far_solution(
    model: Model, under: Callable[[Window], Result], ends: Floats, states: int
) -> tuple[Result, Floats] | None:
    """The solution in the widest far window that has one, and the ends of that window."""
    for far in _far_windows(model, ends, states):
        try:
            return under(_window(far)), far
        except OutOfRange:  # The tail does rise again.
            raise
        except TooLarge:
            continue
    return None


def _far_windows(model: Model, ends: Floats, states: int) -> Iterator[Floats]:
    """One that is twice as wide as the thresholds in the network need, and one of about `_FAR_STATES`."""
    factor = (_FAR_STATES / states) ** (1 / np.isfinite(ends).any(0).sum())
    wide = past = _scaled(ends, factor) if factor > _GROWTH else ends
    expressions = [model.cost, *model.flows]
    for _ in range(_MOST_DOUBLINGS):
        sides = np.clip(past / 2, model.lower_bounds, model.upper_bounds)
        short = members(beyond(model, expressions, Box(*sides)), ends.shape[1]) & np.isfinite(ends).any(0)
        if not short.any():
            if past is not wide:
                yield past
            break
        past = np.where(short, 2 * past, past)
    if wide is not ends:
        yield wide


def _scaled(ends: Floats, factor: float) -> Floats:
    return np.sign(ends) * np.ceil(factor * np.abs(ends))


def _window(ends: Floats) -> Window:
    return tuple(ends[0].tolist()), tuple(ends[1].tolist())


def _first_extent(model: Model, cover: Floats | None) -> Floats:
    """Powers of two, so that calls with similar states to cover share their spaces."""
    states = model.initial[:, None] if cover is None else np.column_stack([model.initial, cover])
    jump = np.abs(model.changes).max(0, initial=0)
    return 2 ** np.ceil(np.log2(np.maximum(np.abs(states).max(1) + 2 * jump, 16)))
