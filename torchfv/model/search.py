"""The states that a network can reach, and the check that it cannot get stuck."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from torchfv.arrays import Bools, Floats, Ints
from torchfv.errors import InputError
from torchfv.model.model import Model

Outputs = Callable[[Floats], Floats]
"""A policy, as a map from states `[counter, particle]` to its outputs `[column, particle]`."""

_STUCK_SEARCH_STATES = 10_000
"""Every run starts with this search, so it must take no more than a few hundredths of a second."""
_BATCH_CELLS = 1_000_000
"""States times moves that are looked at together, and in all by the search for a final state."""
_RAY_CELLS = 20_000
"""States times moves along the rays of one round: about as much work as the round's fixed overhead."""
_ROUND_COST = 20
"""A round of the search takes the place of this many states in its budget, however few it finds."""


@dataclass(frozen=True, eq=False)
class StateSet:
    """Distinct `states` `[counter, state]`. It is `complete` if their search came to an end."""

    states: Floats
    complete: bool

    def index(self, states: Floats) -> Ints:
        """The position of each of `states`, or -1."""
        return self._find(_hashes(states))

    def edges(self, model: Model, possible: Bools) -> tuple[Ints, Ints, Ints]:
        """The move, source and target of each of `possible` `[move, state]`; a target outside is -1."""
        moves, sources = np.nonzero(possible)
        return moves, sources, self._find(_hashes_after(model, self.states, moves, sources))

    def _find(self, hashes: NDArray[np.uint64]) -> Ints:
        order, known = self._sorted
        at = np.minimum(np.searchsorted(known, hashes), len(known) - 1)
        return np.where(known[at] == hashes, order[at], -1)

    @cached_property
    def _sorted(self) -> tuple[Ints, NDArray[np.uint64]]:
        hashes = _hashes(self.states)
        order = np.argsort(hashes)
        return order, hashes[order]


def explore(
    model: Model,
    max_states: int,
    policy: Outputs | float = 0.5,
    *,
    starts: Floats | None = None,
    keep: Callable[[Floats], Bools] | None = None,
) -> StateSet:
    """Search outwards from the initial state, which comes first in the result.

    Args:
        model: the network.
        max_states: the search stops soon after it has found this many.
        policy: its outputs, or one number for them all. The default finds what any policy can reach.
        starts: distinct states `[counter, state]` to start from, in place of the initial one.
        keep: says which of some states may be entered. It is called in every round, and may raise to stop.
    """
    found = [model.initial[:, None] if starts is None else starts]
    queue, seen, rounds = found.copy(), set(_hashes(found[0]).tolist()), 0
    batch = max(1, _BATCH_CELLS // (len(model.moves) + len(model.counters)))
    while queue and max(len(seen), _ROUND_COST * rounds - 1000) <= max_states:
        frontier, rounds = queue.pop(), rounds + 1
        if frontier.shape[1] > batch:
            queue.append(frontier[:, batch:])
            frontier = frontier[:, :batch]
        outputs = policy(frontier) if callable(policy) else np.array(policy)
        moves, sources = np.nonzero(model.rates(frontier, outputs))
        new = _unseen(_hashes_after(model, frontier, moves, sources), seen)
        if len(new) > 2 * max_states:  # Far too many, even if `keep` turns some away.
            return StateSet(np.hstack(found), complete=False)
        reached = model.after(frontier[:, sources[new]], moves[new])
        if not callable(policy):  # A policy is never shown the impossible states that rays end in.
            reached = _follow_rays(model, reached, moves[new], policy, keep)
        if keep is not None:
            reached = reached[:, keep(reached)]
        hashes = _hashes(reached)
        if len(new := _unseen(hashes, seen)):
            seen.update(hashes[new].tolist())
            found.append(reached[:, new])
            queue.append(found[-1])
    return StateSet(np.hstack(found), complete=not queue)


@lru_cache(maxsize=16)
def refuse_if_stuck(model: Model) -> None:
    """Raise if a bounded search finds a state with no way out, or two sets of states with none."""
    budget = min(_STUCK_SEARCH_STATES, _BATCH_CELLS // (len(model.moves) + len(model.counters)))
    found = StateSet(explore(model, budget, 1.0).states[:, : 2 * budget], complete=False)
    _, sources, targets = found.edges(model, model.rates(found.states, np.array(1.0)) > 0)
    outside = found.states.shape[1]
    leaves = np.bincount(sources[sources != targets], minlength=outside) > 0
    for state in found.states.T[~leaves]:
        raise stuck_error(model, state)
    traps = [
        trap for trap in closed_classes(sources, targets % (outside + 1), outside + 1) if trap != outside
    ]
    if len(traps) > 1:
        first, second = (model.describe(found.states[:, trap]) for trap in traps[:2])
        raise Stuck(
            f"events: the chain gets stuck either around {first} or around {second}, with no way between "
            f"them, so it has no one steady state; {_ADVICE}"
        )


class Stuck(InputError):
    """A steady state is asked of a network that has a final state."""


def stuck_error(model: Model, state: Floats) -> Stuck:
    """The error for a run that needs a steady state and meets `state`, which nothing leaves."""
    return Stuck(
        f"events: the chain gets stuck at {model.describe(state)}, where no event can change the counters; "
        + _ADVICE
    )


_ADVICE = "add an event that leads out, or use task=reach to ask how likely or how soon it gets there"


def closed_classes(sources: Ints, targets: Ints, size: int) -> Ints:
    """The first state of each set that the edges join up and never leave."""
    from scipy.sparse import csgraph, csr_array

    graph = csr_array((np.ones(len(sources)), (sources, targets)), shape=(size, size))
    _, labels = csgraph.connected_components(graph, connection="strong")
    _, first = np.unique(labels, return_index=True)
    return np.sort(np.delete(first, labels[sources[labels[sources] != labels[targets]]]))


def _unseen(hashes: NDArray[np.uint64], seen: set[int]) -> Ints:
    """The first position of each of `hashes` that is not in `seen`."""
    distinct, first = np.unique(hashes, return_index=True)
    return first[np.array([value not in seen for value in distinct.tolist()], dtype=bool)]


def _follow_rays(
    model: Model, starts: Floats, moves: Ints, output: float, keep: Callable[[Floats], Bools] | None
) -> Floats:
    """Add the states reached by repeating each move, so that a long thin space takes few rounds."""
    length = _RAY_CELLS // max(len(model.moves) * len(moves), 1)
    if length < 8 or not len(moves):
        return starts
    steps = model.changes[moves] * ~np.isin(moves, [move for move, _, _ in model.varying_changes])[:, None]
    rays = starts[:, :, None] + steps.T[:, :, None] * np.arange(length)
    states = rays.reshape(len(rays), -1)
    goes_on = model.possible(states, output) & (True if keep is None else keep(states))
    goes_on = goes_on.reshape(-1, len(moves), length)[moves, np.arange(len(moves)), :-1]
    return np.hstack([starts, rays[:, :, 1:][:, np.logical_and.accumulate(goes_on, axis=1)]])


def _hashes_after(model: Model, states: Floats, moves: Ints, sources: Ints) -> NDArray[np.uint64]:
    """The hash of the state after each move from its source. A constant change needs no state to be built."""
    hashes = _hashes(states)[sources] + _hashes(model.changes.T)[moves]
    if model.varying_changes:
        varying = np.isin(moves, [move for move, _, _ in model.varying_changes])
        hashes[varying] = _hashes(model.after(states[:, sources[varying]], moves[varying]))
    return hashes


def _hashes(states: Floats) -> NDArray[np.uint64]:
    """A 64-bit hash that is linear in the state. Two of a million states share one with odds near 1e-7."""
    return _multipliers(len(states)) @ states.astype(np.int64).view(np.uint64)


@cache
def _multipliers(counters: int) -> NDArray[np.uint64]:
    return np.random.default_rng(0).integers(2**64, size=counters, dtype=np.uint64)
