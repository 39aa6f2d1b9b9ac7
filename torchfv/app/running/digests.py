"""What a checkpoint knows a network by. It is part of the stored format, so it must not change."""

from __future__ import annotations

import hashlib

from torchfv.model.expressions.trees import fold
from torchfv.model.model import Model


def digest_of(model: Model) -> str:
    """A hash of all the model's expressions, and of the names that results are reported under."""
    trees = [model.cost, *model.flows, *model.offers, *(target.condition for target in model.targets)]
    trees += [step for transition in model.transitions for step in transition.change.values()]
    for measure in model.measures:
        trees += [measure.formula, *(model.firings[t] if isinstance(t, int) else t for t in measure.terms)]
    described = (
        model.counters,
        [(event.name, event.controlled, event.arrival) for event in model.events],
        [(one.event, one.blocked, list(one.change)) for one in model.transitions],
        [target.name for target in model.targets],
        [measure.name for measure in model.measures],
        model.decisions,
        tuple(model.parameters),
        fold(trees, lambda node, args: _sha256((node.op, node.value, args))),
    )
    return _sha256(described)


def _sha256(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()
