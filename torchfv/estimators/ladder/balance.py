"""Shares a climb's events among its rungs by their variance (Neyman's allocation)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchfv.arrays import Floats
from torchfv.estimators.goals import Goals
from torchfv.estimators.ladder.climb import Climb
from torchfv.estimators.ladder.plan import Effort, Plan

_SECONDARY_WEIGHT = 0.1
"""Of the variance of a blocking probability: it is worth a third of the events that the cost gets."""
_LEAST_SHARE = 0.25
"""Of the median rung's events. A small trial misses the rare long excursions of a rung that looks calm."""


def rung_variances(climbs: Sequence[Climb], columns: list[int]) -> Floats:
    """`[rung]`: the relative variance that each rung adds to a climb, for the worst of `columns`.

    A rung multiplies all that lies above it by the flow that it passes on, and adds its own totals.
    """
    flows = np.array([one.flows for one in climbs])
    amounts = np.abs([one.by_rung[:, columns] for one in climbs])
    shares = amounts.sum(0) / np.maximum(amounts.sum((0, 1)), 1e-300)
    above = shares[::-1].cumsum(0)[::-1] - shares
    variances = np.zeros(flows.shape[1])
    for rung, alive in enumerate(flows.T > 0):
        if alive.sum() < 2:
            variances[rung] = variances.max()
            continue
        outputs = np.column_stack([amounts[alive, rung], flows[alive, min(rung + 1, len(variances) - 1)]])
        outputs /= flows[alive, rung, None]
        outputs /= np.maximum(outputs.mean(0), 1e-300)
        effects = outputs[:, :-1] * shares[rung] + outputs[:, -1:] * above[rung]
        variances[rung] = effects.var(0, ddof=1).max(initial=0)
    return variances


def balanced(
    plan: Plan, effort: Effort, climbs: Sequence[Climb], goals: Goals, trust: float = 1.0
) -> tuple[Plan, float]:
    """Return `plan` with the best boosts for the same events, and the factor on a climb's variance.

    `trust` is the share of `climbs` in all the evidence. The rest is what the present boosts rest on.
    """
    required = rung_variances(climbs, goals.leading)
    variances = np.maximum(required, _SECONDARY_WEIGHT * rung_variances(climbs, goals.sought))
    boosts = np.array([rung.boost for rung in plan.rungs])
    entered = np.maximum(np.count_nonzero([one.flows for one in climbs], axis=0), 1)
    spent = np.sum([one.events for one in climbs], axis=0) / entered
    spent = np.where(spent > 0, spent, effort.events * boosts)
    needs = np.sqrt(variances * spent)
    if not required.any():
        return plan, 1.0
    # Sixteen replicas give a rung's need to within a fifth or so; its neighbours' are much like it.
    needs[1:-1] = np.maximum(needs[1:-1], (needs[:-2] + needs[1:-1] + needs[2:]) / 3)
    needs = np.maximum(needs, _LEAST_SHARE * np.median(needs[needs > 0]))
    events = np.sqrt(trust * (needs / needs.sum() * spent.sum()) ** 2 + (1 - trust) * spent**2)
    events *= spent.sum() / events.sum()
    lengths = [
        rung.length if not level else spent[level] / np.ceil(effort.events * rung.boost / rung.length)
        for level, rung in enumerate(plan.rungs)
    ]
    rungs = tuple(
        rung._replace(boost=float(share / effort.events), length=float(length))
        for rung, share, length in zip(plan.rungs, events, lengths, strict=True)
    )
    return replace(plan, rungs=rungs), float((required * spent / events).sum() / required.sum())
