"""The states of a network and the moves between them, within stated limits of effort."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from torchfv.arrays import Bools, Floats, Ints
from torchfv.exact import TooLarge
from torchfv.exact.budget import check_clock
from torchfv.exact.steady import Graph, SteadyState
from torchfv.model.model import Model
from torchfv.model.search import Outputs, StateSet, explore

Window = tuple[tuple[float, ...], tuple[float, ...]]
"""The least and the greatest value of each counter that is kept. Moves that leave it are cut off."""


@dataclass(frozen=True)
class Effort:
    """The largest problem to take on."""

    states: int
    operations: float
    entries: float = 1e8
    cells: float = 1e7
    """States times moves."""

    def check(self, graph: Graph) -> None:
        """Raise `TooLarge` if eliminating the states of `graph` would take more."""
        operations = sum(front.operations for front in graph.fronts)
        if operations > self.operations or sum(front.entries for front in graph.fronts) > self.entries:
            raise TooLarge(
                f"the network's {graph.size:,} states are too closely linked to solve exactly "
                f"({operations:.0e} operations)"
            )


FULL = Effort(states=300_000, operations=5e11)
"""For a solution that the user asked for: under a minute, and 800 MB of factors."""
CHEAP = Effort(states=10_000, operations=2e9, cells=5e5)
"""For one that only stands beside an estimate: a fraction of a second."""
CHEAP_TO_REPEAT = Effort(states=6_000, operations=3e8, cells=2e5)
"""The same where a chain is eliminated many times, as in policy iteration."""


@dataclass(frozen=True, eq=False)
class Space:
    """Some states of a network, as a graph."""

    model: Model
    found: StateSet
    graph: Graph
    moves: Ints
    """`[edge]`: the move behind each."""
    cut: Bools
    """`[move, state]`: the moves that would leave the states."""
    whole: bool
    """Whether it holds what any policy reaches, and not only what one does."""

    @property
    def states(self) -> Floats:
        return self.found.states

    def on_edges(self, rates: Floats) -> Floats:
        """`[edge]` from `[move, state]`."""
        return rates[self.moves, self.graph.source]

    def by_move(self, amounts: Floats) -> Floats:
        """`[move, state]` from `[edge]`, with zero where there is no edge."""
        spread = np.zeros(self.cut.shape)
        spread[self.moves, self.graph.source] = amounts
        return spread

    def steady_state(self, outputs: Floats) -> SteadyState:
        """The long run under a policy whose `outputs` in the states are `[column, state]`."""
        rates = self.on_edges(self.model.rates(self.states, outputs))
        return SteadyState(self.graph, rates, self.model.costs(self.states, outputs))


@lru_cache(maxsize=16)
def whole_space(model: Model, window: Window, effort: Effort) -> Space:
    """The states that any policy can reach. It is kept, since learning solves one network many times."""
    return build_space(model, window, effort, 0.5)


def build_space(model: Model, window: Window, effort: Effort, policy: Outputs | float) -> Space:
    """The states in `window` that `policy` reaches. Raises `TooLarge` if they are beyond `effort`."""
    found = find_states(model, window, effort, policy)
    possible = model.possible(found.states)
    moves, sources, targets = found.edges(model, possible)
    cut, kept = np.zeros_like(possible), (targets >= 0) & (targets != sources)
    cut[moves, sources] = targets < 0
    graph = Graph(found.states, sources[kept], targets[kept])
    effort.check(graph)
    return Space(model, found, graph, moves[kept], cut, whole=not callable(policy))


def find_states(
    model: Model,
    window: Window,
    effort: Effort,
    policy: Outputs | float,
    allowed: Callable[[Floats], Bools] | None = None,
) -> StateSet:
    """All that `policy` reaches in `window` through `allowed` states. Raises `TooLarge` past `effort`."""
    low, high = np.array(window)[:, :, None]

    def keep(states: Floats) -> Bools:
        check_clock()
        inside = ((low <= states) & (states <= high)).all(0)
        return inside if allowed is None else inside & allowed(states)

    max_states = min(effort.states, int(effort.cells / max(len(model.moves), len(model.counters))))
    found = explore(model, max_states, policy, keep=keep)
    if not found.complete:
        raise TooLarge(f"the network has more than {max_states:,} states, too many to solve exactly")
    return found
