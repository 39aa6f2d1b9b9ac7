"""Orders the states of a sparse chain so that eliminating them stays cheap.

This is nested dissection (George, 1973): a slab of states cuts the rest in two, and is eliminated after both
halves. Each slab, with the later states that it touches by then, forms a small dense matrix, its front.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph, csr_array

from torchfv.arrays import Floats, Ints
from torchfv.exact.budget import check_clock

LEAF = 64
"""Sets of at most this many states are not cut further: a dense block so small is quicker than two."""


@dataclass(frozen=True)
class Front:
    """States that are eliminated together. Its matrix has a row for each pivot, then each border state."""

    pivots: Ints
    border: Ints
    edges: Ints
    """The edges whose rates enter the elimination here."""
    cells: Ints
    """Where each of `edges` lies in the flattened matrix, which has one more column for exits."""
    children: tuple[Ints, ...]
    """The rows that the borders of the latest unmerged fronts have here, from the newest back."""

    @property
    def entries(self) -> int:
        """The numbers kept once the front is eliminated."""
        return len(self.pivots) * (len(self.pivots) + 2 * len(self.border))

    @property
    def operations(self) -> int:
        """The multiplications that eliminating it takes, roughly."""
        pivots, border = len(self.pivots), len(self.border)
        return pivots * (pivots**2 + pivots * border + border**2)


def dissect(states: Floats, source: Ints, target: Ints) -> list[Front]:
    """Return the fronts in order of elimination, for `states` `[coordinate, state]` joined by edges."""
    size = states.shape[1]
    graph = csr_array((np.ones(len(source)), (source, target)), shape=(size, size))
    hops = csgraph.dijkstra(graph, directed=False, indices=0, unweighted=True)
    axes = np.vstack([states, states.sum(0), np.where(np.isfinite(hops), hops, -1)])
    widths = np.array([np.abs(axis[source] - axis[target]).max(initial=1) for axis in axes])
    slabs = _slabs(axes, widths, np.arange(size))

    order = np.concatenate([pivots for pivots, _ in slabs])
    position = np.argsort(order)
    rows, columns = position[source], position[target]
    by_first = np.argsort(np.minimum(rows, columns), kind="stable")
    stops = np.cumsum([len(pivots) for pivots, _ in slabs])
    shares = np.split(by_first, np.searchsorted(np.minimum(rows, columns)[by_first], stops[:-1]))

    fronts, borders = [], list[Ints]()
    for (pivots, count), stop, edges in zip(slabs, stops, shares, strict=True):
        check_clock()
        below = [borders.pop() for _ in range(count)]
        touched = np.unique(np.concatenate([rows[edges], columns[edges], *below]))
        borders.append(touched[touched >= stop])
        members = np.concatenate([np.arange(stop - len(pivots), stop), borders[-1]])
        cells = members.searchsorted(rows[edges]) * (len(members) + 1) + members.searchsorted(columns[edges])
        children = tuple(members.searchsorted(border) for border in below)
        fronts.append(Front(pivots, order[borders[-1]], edges, cells, children))
    return fronts


def _slabs(axes: Floats, widths: Floats, members: Ints) -> list[tuple[Ints, int]]:
    """Cut `members` up, and list each part after the parts it separates, with the number of those."""
    if len(members) <= LEAF:
        return [(members, 0)]
    check_clock()
    values = axes[:, members]
    middle = np.partition(values, len(members) // 2, axis=1)[:, len(members) // 2]
    # A slab at the middle would leave nothing on one side if most states share the least or greatest value.
    start = np.clip(middle - widths // 2, values.min(1) + 1, values.max(1) - widths)[:, None]
    low, high = values < start, values >= start + widths[:, None]
    lows, highs = low.sum(1), high.sum(1)
    axis = np.argmax(np.minimum(lows, highs) / (1 + len(members) - lows - highs))
    if min(lows[axis], highs[axis]) == 0:
        return [(members, 0)]
    halves = _slabs(axes, widths, members[low[axis]]) + _slabs(axes, widths, members[high[axis]])
    return [*halves, (members[~low[axis] & ~high[axis]], 2)]
