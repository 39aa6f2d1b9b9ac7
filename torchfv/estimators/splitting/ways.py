"""Splits the costs of a system by the direction in which they lie; each way gets a ladder of its own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch

from torchfv.engine.ledger import Ledger
from torchfv.engine.score import LoadFunction, Score
from torchfv.engine.seam import Engine
from torchfv.engine.walk import Causes
from torchfv.envs.network import Network
from torchfv.envs.table import EventTable, Floats
from torchfv.errors import InputError, check_number
from torchfv.policies.accept_all import AcceptAll


@dataclass(frozen=True)
class Way:
    name: str
    causes: Causes | None
    score: Score
    figures: tuple[int, ...] = ()
    """The probabilities among `Figures` to which it can add."""
    open_ended: bool = False
    """Whether costs may lie anywhere along the score, not only where its probabilities arise."""


def find_ways(engine: Engine, given: Mapping[str, float] | LoadFunction | None) -> list[Way]:
    """One way for each direction of load, or a single one along the score that the user has `given`."""
    counters, system = len(engine.initial), engine.system
    if not isinstance(system, Network):
        if isinstance(given, Mapping):
            raise InputError("estimator.score: a simulator's coordinates have no names; give a function")
        load = given or getattr(system, "score", None) or np.ones(counters)
        return [Way("the cost", None, Score.plain(load, counters), open_ended=True)]
    table = system.table
    merged: dict[bytes, Way] = {}
    for way in _single_causes(table, engine.policy):
        if given is not None:
            load = _direction(table, given) if isinstance(given, Mapping) else given
            way = Way(way.name, way.causes, Score.plain(load, counters), way.figures, way.open_ended)
        key = b"" if callable(way.score.load) else (way.score.load.round(12) + 0.0).tobytes()
        merged[key] = _merge(merged[key], way) if key in merged else way
    return list(merged.values()) or [whole(engine)]


def whole(engine: Engine) -> Way:
    """All causes together, along no direction."""
    counters = len(engine.initial)
    return Way("the cost", None, Score.plain(np.zeros(counters), counters))


def _single_causes(table: EventTable, policy: torch.nn.Module) -> Iterator[Way]:
    figure = 1 + np.cumsum(table.blockable)
    first_target = 2 + len(Ledger.of(table).events)
    for limit, name in enumerate(table.limits):
        if blocked := tuple(figure[table.demand[:, limit] > 0].tolist()):
            yield Way(
                f"limit {name!r}", Causes(limits=frozenset([limit])), _along(table.usage[limit]), blocked
            )
    for target, name in enumerate(table.targets):
        causes = Causes(targets=frozenset([target]))
        yield Way(f"target {name!r}", causes, _along(table.target_usage[target]), (first_target + target,))
    if not isinstance(policy, AcceptAll):
        rule = getattr(policy, "affine_rule", lambda: None)()
        for index, event in enumerate(np.flatnonzero(table.controlled).tolist()):
            limits = np.flatnonzero(table.demand[event] > 0)
            if rule is not None and rule.link == "ramp":
                load = -rule.weight[index]
            else:
                load = table.usage[limits[0]] if len(limits) else table.change[event].clip(0)
            causes = Causes(rejections=frozenset([event]))
            yield Way(f"rejections of {table.events[event]!r}", causes, _along(load), (int(figure[event]),))
    if table.holding_cost.any():
        yield Way("holding costs", Causes(holding=True), _along(table.holding_cost), open_ended=True)


def _along(load: Floats) -> Score:
    return Score.plain(load / (np.abs(load).max() or 1.0), len(load))


def _merge(a: Way, b: Way) -> Way:
    assert a.causes is not None and b.causes is not None
    causes = Causes(
        a.causes.limits | b.causes.limits,
        a.causes.rejections | b.causes.rejections,
        a.causes.targets | b.causes.targets,
        a.causes.holding or b.causes.holding,
    )
    return Way(a.name, causes, a.score, tuple(sorted({*a.figures, *b.figures})), a.open_ended or b.open_ended)


def _direction(table: EventTable, weights: Mapping[str, float]) -> Floats:
    for name in weights:
        if name not in table.counters:
            raise InputError(
                f"estimator.score.{name}: unknown counter; there are {', '.join(table.counters)}"
            )
    load = np.array([check_number(f"estimator.score.{c}", weights.get(c, 0)) for c in table.counters])
    if not load.any():
        raise InputError("estimator.score: needs a weight other than zero")
    return load
