"""What estimators ask of a system's model. They never ask how the cost comes about."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from torchfv.arrays import Bools, Floats
from torchfv.engine.interface import Engine
from torchfv.model.expressions.trees import nodes
from torchfv.policies.accept_all import AcceptAll

RESTART = "a restart"
"""The `place` of a move that sets all counters back. It ties them together, but leads towards no cost."""


def influences(engine: Engine, columns: list[int]) -> list[int]:
    """The counters that can have any effect on `columns` of the totals, the most direct ones first."""
    if engine.model is None:
        return list(range(len(engine.initial)))
    found = np.flatnonzero(reads(engine, columns).any(0)).tolist()
    direct = engine.model.influences(_policy_reads(engine))
    for counter in found:
        found += sorted(set(np.flatnonzero(direct[counter]).tolist()).difference(found))
    return found


def upstream(engine: Engine, read: Bools, enough: int) -> Bools:
    """`[row, counter]`: the counters that are `read` in each row, and those that can affect them.

    The nearest come first, and a row that has `enough` gets no more.
    """
    if engine.model is None:
        return np.ones_like(read)
    model = engine.model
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
    assert engine.model is not None
    expressions = [engine.columns.expressions[column] for column in columns]
    return engine.model.reads(expressions, _policy_reads(engine))


def _policy_reads(engine: Engine) -> Bools | None:
    assert engine.model is not None
    if isinstance(engine.policy, AcceptAll):
        return np.zeros((len(engine.model.choices), len(engine.initial)), bool)
    rule = getattr(engine.policy, "affine_rule", lambda: None)()
    return None if rule is None else rule.weight != 0


def highest_prices(engine: Engine, columns: list[int]) -> Floats:
    """For each of `columns`, the largest price or rate in it: how high it may be in states not yet seen."""
    if engine.model is None:
        return np.zeros(len(columns))
    trees = (nodes([engine.columns.expressions[column]]) for column in columns)
    return np.array([max(abs(node.constant or 0.0) for node in tree) for tree in trees])


def moves(engine: Engine) -> int:
    """How many kinds of jump there are; zero if the rates are not known."""
    return len(engine.model.moves) if engine.model else 0


def counter_names(engine: Engine) -> list[str]:
    if engine.model:
        return list(engine.model.counter_names)
    names = getattr(engine.system, "coordinate_names", None)
    return list(names or (f"coordinate {index}" for index in range(len(engine.initial))))


def block_prices(engine: Engine, figures: int) -> Floats:
    """`[figure]`: the fixed price of each block, and zero for all else."""
    prices = np.zeros(figures)
    if model := engine.model:
        fixed = np.nan_to_num(model.block_prices[[event.offered is not None for event in model.events]])
        prices[2 : 2 + len(fixed)] = fixed
    return prices


def figure_name(engine: Engine, figure: int) -> str:
    """For messages. A system whose cost stands for something else says so in its `cost_name`."""
    columns = engine.columns
    if figure >= columns.measure_figures.start:
        return f"measure {columns.measures[figure - columns.measure_figures.start]!r}"
    if figure >= columns.probability_figures.stop:
        return f"measure {columns.measured[columns.numerators[figure]]!r}"
    names = [f"the blocking of {name!r}" for name in columns.events]
    names += [f"target {name!r}" for name in columns.targets]
    return names[figure - 2] if figure >= 2 else getattr(engine.system, "cost_name", "the cost")
