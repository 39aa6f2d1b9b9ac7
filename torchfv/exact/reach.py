"""How likely a network is to meet a target by a time, and how long it takes, solved exactly.

The chain is stopped in the target. Unbounded counters are cut off at a window, which is widened until the
chance of leaving it first is negligible: the finite state projection of Munsky and Khammash (2006).
"""

from __future__ import annotations

import dataclasses
import math
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchfv.arrays import Bools, Floats
from torchfv.exact.network import outputs_of
from torchfv.exact.passage import POINTS, Passage
from torchfv.exact.space import CHEAP_TO_REPEAT, FULL, Window, find_states
from torchfv.exact.steady import Graph
from torchfv.exact.window import widening
from torchfv.model.model import Model
from torchfv.model.network import Network

if TYPE_CHECKING:
    from torch import nn

_HIT, _ESCAPED = range(2)
_TRUNCATION_ERROR = 1e-7
"""The chance of leaving the window first, as a share of that of meeting the target."""
_TIME_ERROR = 1e-6
"""Mean times in two windows must agree to this share: a rare escape may yet take most of the time."""


class _Wait(NamedTuple):
    """The mean time until the chain leaves some states, the chance `[exit]` of each way, and their number."""

    time: float
    chances: Floats
    states: int


def chances_by(
    network: Network, target: int, horizon: float, policy: nn.Module | None = None, *, cheap: bool = False
) -> Floats:
    """`[point]`: the probability of having met a target, at `POINTS` even steps of time up to `horizon`.

    Args:
        network: what to solve, from its initial state.
        target: the index of one of its targets.
        horizon: the last of the times.
        policy: the policy; by default every event is accepted, and the open options share evenly.
        cheap: lower the limits to a fraction of a second's work. Past them, `TooLarge` is raised.
    """
    model = _stopped(network.model, target)
    if model.in_targets(model.initial[:, None]).item():
        return np.ones(POINTS)
    passage = partial(_passage, network.model, model, policy, cheap)
    chances = widening(
        model,
        lambda window: passage(window).by_time(horizon),
        leaking=lambda by: not _kept(by[:, -1]),  # The chance of escaping bounds the error.
        settled=lambda *_: False,
    )
    return chances[_HIT]


def mean_time(
    network: Network, target: int, policy: nn.Module | None = None, *, cheap: bool = False
) -> float:
    """The mean time until a target is first met, or inf if it may never be. See `chances_by`."""
    model = _stopped(network.model, target)
    if model.in_targets(model.initial[:, None]).item():
        return 0.0

    def under(window: Window) -> _Wait:
        passage = _passage(network.model, model, policy, cheap, window)
        time, chances = (math.inf, np.zeros(2)) if passage.may_never_end() else passage.mean_time()
        return _Wait(time, chances, passage.graph.size)

    def settled(wait: _Wait, last: _Wait) -> bool:
        return _kept(wait.chances) and math.isclose(wait.time, last.time, rel_tol=_TIME_ERROR)

    return widening(model, under, lambda wait: wait.states if wait.chances[_ESCAPED] else 0, settled).time


def _kept(chances: Floats) -> bool:
    return bool(chances[_ESCAPED] <= _TRUNCATION_ERROR * chances[_HIT])


def _stopped(model: Model, target: int) -> Model:
    """The model with that target alone, and with the counters that cannot affect it held still."""
    matters, direct = model.reads([model.targets[target].condition])[0], model.influences()
    while ((wider := matters | direct[matters].any(0)) != matters).any():
        matters = wider
    transitions = tuple(
        dataclasses.replace(one, change={index: step for index, step in one.change.items() if matters[index]})
        for one in model.transitions
    )
    return dataclasses.replace(model, transitions=transitions, targets=(model.targets[target],), measures=())


def _passage(whole: Model, model: Model, policy: nn.Module | None, cheap: bool, window: Window) -> Passage:
    """The states in `window` before the target, with an exit into it and one out of the window."""
    effort, outputs = CHEAP_TO_REPEAT if cheap else FULL, partial(outputs_of, whole, policy)

    def short_of(states: Floats) -> Bools:
        return ~model.in_targets(states)[0]

    found = find_states(model, window, effort, outputs if len(model.choices) else 1.0, short_of)
    states, rates = found.states, model.rates(found.states, outputs(found.states))
    moves, sources, targets = found.edges(model, rates > 0)
    rates, leaves, inner = rates[moves, sources], targets < 0, (targets >= 0) & (targets != sources)
    exits = np.zeros((2, states.shape[1]))
    escapes = short_of(model.after(states[:, sources[leaves]], moves[leaves]))
    np.add.at(exits, (np.where(escapes, _ESCAPED, _HIT), sources[leaves]), rates[leaves])
    return Passage(Graph(states, sources[inner], targets[inner]), rates[inner], exits, effort)
