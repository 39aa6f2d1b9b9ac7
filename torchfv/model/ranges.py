"""How far each counter of a network can go, under any policy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchfv.arrays import Bools, Floats
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.spans import FAR, Box
from torchfv.model.parts import Counter, Load, Transition

_SEPARATE_PROGRAMMES = 24
"""Among more linked counters than this, one linear programme bounds their sum, in place of one each."""


def guarded_box(counters: Sequence[Counter], moves: Sequence[Transition], limits: Sequence[Load]) -> Box:
    """The ends that the counters' own ranges, the guards of the moves and the limits set."""
    box = Box([counter.low for counter in counters], [counter.high for counter in counters])
    for _ in range(2):  # The first pass finds the lower ends, from which the second finds upper ones.
        low, high = ([counter.initial for counter in counters] for _ in range(2))
        for move in moves:
            for index, step in move.change.items():
                least, most = _after(box, index, step, move.guard)
                low[index], high[index] = min(low[index], least), max(high[index], most)
        sides = np.array(box.sides)
        box = Box(np.maximum(low, sides[:, 0]).tolist(), np.minimum(high, sides[:, 1]).tolist())
    low, high = np.array(box.sides).T
    for limit in limits:
        if (limit.weights >= 0).all() and (low[used := limit.weights > 0] >= 0).all():
            with np.errstate(over="ignore"):
                high[used] = np.minimum(high[used], np.floor(limit.bound / limit.weights[used]))
    return Box(list(low), list(high))


def _after(box: Box, index: int, step: ex.Expression, guard: ex.Expression) -> tuple[float, float]:
    """How low a move can take a counter by lowering it, and how high by raising it."""
    if (size := step.constant) is not None:
        low, high = box.side(index, guard)
        return (low + size, -np.inf) if size < 0 else (np.inf, high + size)
    value, (least, most) = ex.counter(index) + step, box.span(step, guard)
    low, high = box.span(value, guard)
    if value.counters and not all(
        np.isfinite(box.side(other, guard)).all()
        for other in range(len(box.sides))
        if value.counters >> other & 1
    ):  # The span took FAR for infinity, which holds for a sign but not for a size.
        low, high = (0 if low >= 0 else -np.inf), (0 if high <= 0 else np.inf)
    return (np.floor(low) if least < 0 else np.inf), (np.ceil(high) if most > 0 else -np.inf)


def conserved_bounds(box: Box, initial: Floats, changes: Floats, limits: Sequence[Load]) -> Floats:
    """`[counter]`: the upper ends of `box`, with what conservation adds where it has none.

    Each is the most that a counter can be after any mix of `changes` `[change, counter]` that ends in the box
    and within the limits.
    """
    low, high = np.array(box.sides).T
    usage = np.array([limit.weights for limit in limits]).reshape(-1, len(initial))
    floored, capped, unit = np.isfinite(low), np.isfinite(high), np.eye(len(initial))
    rows = np.vstack([-unit[floored], unit[capped], usage])
    room = np.concatenate([-low[floored], high[capped], [limit.bound for limit in limits]]) - rows @ initial
    rises = rows @ changes.T
    unknown = ~capped & ~(changes[(rises <= 0).all(0)] > 0).any(0)
    if not unknown.any():
        return high
    from scipy import sparse
    from scipy.optimize import linprog

    constraints = sparse.csr_array(rises)
    unknown &= ~_endless(constraints, changes)
    links = sparse.csr_array(np.vstack([changes, usage]) != 0).astype(float)
    _, groups = sparse.csgraph.connected_components(links.T @ links)
    for group in np.unique(groups[unknown]):
        linked = np.flatnonzero(unknown & (groups == group))
        together = len(linked) > _SEPARATE_PROGRAMMES and (low[linked] >= 0).all()
        for summed in [linked] if together else linked[:, None]:
            best = linprog(-changes[:, summed].sum(1), A_ub=constraints, b_ub=room)
            if best.success and (most := np.floor(initial[summed].sum() - best.fun + 1e-6)) < 1e3 * FAR:
                high[summed] = most
    return high


def _endless(constraints: object, changes: Floats) -> Bools:
    """The counters raised by some mix of changes that can be repeated for ever."""
    from scipy import sparse
    from scipy.optimize import linprog

    moves, counters = changes.shape
    matrix = sparse.block_array(
        [[constraints, None], [sparse.csr_array(-changes.T), sparse.eye_array(counters)]]
    )
    best = linprog(
        np.r_[np.zeros(moves), -np.ones(counters)],
        A_ub=matrix,
        b_ub=np.zeros(matrix.shape[0]),
        bounds=[(0, None)] * moves + [(None, 1)] * counters,
    )
    return best.x[moves:] > 0.5 if best.success else np.zeros(counters, dtype=bool)
