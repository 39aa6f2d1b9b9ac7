"""What estimators ask of a system's model. They never ask how the cost comes about."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from torchfv.arrays import Bools, Floats
from torchfv.engine.columns import COST
from torchfv.engine.interface import Engine
from torchfv.model.network import Network
from torchfv.model.trees import nodes
from torchfv.policies.accept_all import AcceptAll

RESTART = "a restart"
"""The `place` of a move that sets all counters back. It ties them together, but leads towards no cost."""


def influences(engine: Engine, columns: list[int]) -> list[int]:
    """The counters that can have any effect on `columns` of the totals, the most direct ones first."""
    if not isinstance(engine.system, Network):
        return list(range(len(engine.initial)))
    found = np.flatnonzero(reads(engine, columns).any(0)).tolist()
    direct = engine.system.model.influences(_policy_reads(engine))
    for counter in found:
        found += sorted(set(np.flatnonzero(direct[counter]).tolist()).difference(found))
    return found


def upstream(engine: Engine, read: Bools, enough: int) -> Bools:
    """`[row, counter]`: the counters that are `read` in each row, and those that can affect them.

    The nearest come first, and a row that has `enough` gets no more.
    """
    if not isinstance(engine.system, Network):
        return np.ones_like(read)
    model = engine.system.model
    model = replace(model, transitions=tuple(one for one in model.transitions if one.place != RESTART))
    direct = csr_array(model.influences(_policy_reads(engine)), dtype=float)
    read = read | (read @ direct > 0)
    while not np.array_equal(
        wider := read | (read @ direct > 0) & (read.sum(1, keepdims=True) < enough), read
    ):
        read = wider
    return read


def reads(engine: Engine, columns: list[int]) -> Bools:
    """`[column, counter]`: what in a network each of `columns` reads, itself or by the policy."""
    assert isinstance(engine.system, Network)
    expressions = [engine.columns.expressions[column] for column in columns]
    return engine.system.model.reads(expressions, _policy_reads(engine))


def _policy_reads(engine: Engine) -> Bools | None:
    assert isinstance(engine.system, Network)
    if isinstance(engine.policy, AcceptAll):
        return np.zeros((len(engine.system.model.choices), len(engine.initial)), bool)
    rule = getattr(engine.policy, "affine_rule", lambda: None)()
    return None if rule is None else rule.weight != 0


def loads(engine: Engine) -> list[Floats]:
    """The weights `[counter]` of the sums that the system compares with a bound."""
    if not isinstance(engine.system, Network):
        return []
    model, columns = engine.system.model, engine.columns
    costs = (columns.expressions[column] for column in (COST, *columns.measured))
    conditions = [load for expression in costs for load in model.loads_in("", expression)]
    found = [load.weights for load in (*model.limits, *model.target_loads)]
    for load in conditions:
        if not any(np.array_equal(np.abs(load.weights), np.abs(weights)) for weights in found):
            found.append(load.weights)
    return found


def stakes(engine: Engine, columns: list[int]) -> Floats:
    """For each of `columns`, the largest price or rate in it: how high it may be in states not yet seen."""
    if not isinstance(engine.system, Network):
        return np.zeros(len(columns))
    trees = (nodes([engine.columns.expressions[column]]) for column in columns)
    return np.array([max(abs(node.constant or 0.0) for node in tree) for tree in trees])


def moves(engine: Engine) -> int:
    """How many kinds of jump there are; zero if the rates are not known."""
    return len(engine.system.model.moves) if isinstance(engine.system, Network) else 0


def counter_names(engine: Engine) -> list[str]:
    if isinstance(engine.system, Network):
        return list(engine.system.model.counter_names)
    names = getattr(engine.system, "coordinate_names", None)
    return list(names or (f"coordinate {index}" for index in range(len(engine.initial))))
