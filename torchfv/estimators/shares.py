"""Which terms make up the cost and each target, judged from weighted states."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from torchfv.arrays import Floats
from torchfv.model.charges import charges_of
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import TRUE, Expression
from torchfv.model.expressions.logic import with_gates
from torchfv.model.expressions.printer import text_of
from torchfv.model.expressions.terms import Term, terms_of
from torchfv.model.expressions.trees import Evaluator, without_parameters
from torchfv.model.model import Model
from torchfv.policies.call import acceptance

if TYPE_CHECKING:
    from torchfv.engine.interface import Engine
    from torchfv.particles.buffer import ParticleBuffer

Key = TypeVar("Key")

MOST_TERMS = 10
_CELLS = 2**22
"""Terms times states evaluated at once, which bounds the memory."""


def largest_terms(engine: Engine, buffer: ParticleBuffer) -> dict[str, dict[str, float]]:
    """`cost` or a target's name -> its largest terms -> their shares, under the engine's policy.

    A figure to which no state of `buffer` adds is left out. A target named `cost` takes that key.
    """
    if engine.model is None or not len(buffer):
        return {}
    model = engine.model
    states, weights = np.ascontiguousarray(buffer.states.numpy().T), buffer.weights.numpy()
    outputs = acceptance(engine.policy, states, len(model.choices)) if model.cost.outputs else None
    figures = {"cost": _cost_shares(model, states, weights, outputs)}
    for target in model.targets:
        figures[target.name] = condition_shares(model, target.condition, states, weights)
    return {name: shares for name, shares in figures.items() if shares}


def condition_shares(
    model: Model, condition: Expression, states: Floats, weights: Floats
) -> dict[str, float]:
    """The largest terms of `condition` -> their shares of the `weights` of the `states` where it holds.

    `states` is `[counter, state]`. A state in which several terms hold is split evenly among them.
    """
    masses = weights * Evaluator([condition])(states)[0]
    parts = _split(_terms(model, condition), states, masses)
    return _largest(parts, masses.sum(), lambda term: _text(model, term))


def _cost_shares(model: Model, states: Floats, weights: Floats, outputs: Floats | None) -> dict[str, float]:
    """A term is a charge, with a condition if it has several or is a block."""
    parts: dict[tuple[str, Expression], float] = defaultdict(float)
    total = 0.0
    for charge in charges_of(model):
        masses = weights * np.abs(Evaluator([charge.rate])(states, outputs)[0])
        total += masses.sum()
        terms = _terms(model, charge.price)
        for condition, mass in _split(terms, states, masses).items():
            parts[charge.name, condition if charge.blocked or len(terms) > 1 else TRUE] += mass

    def label(key: tuple[str, Expression]) -> str:
        name, condition = key
        return name if condition is TRUE else f"{name} at {_text(model, condition)}"

    return _largest(parts, total, label)


def _terms(model: Model, expression: Expression) -> list[Term]:
    return terms_of(with_gates(without_parameters([expression])[0]), model.box)


def _split(terms: list[Term], states: Floats, masses: Floats) -> dict[Expression, float]:
    """Divide each state's mass among the conditions that hold there, in proportion to their amounts."""
    amounts = Evaluator([ex.where(*term) for term in terms])
    totals, counted = np.zeros(len(terms)), np.flatnonzero(masses)
    for chunk in np.array_split(counted, 1 + len(counted) * len(terms) // _CELLS):
        sizes = np.abs(amounts(states.take(chunk, axis=1)))
        whole = sizes.sum(0)
        totals += (sizes / np.where(whole > 0, whole, 1.0) * masses[chunk]).sum(1)
    parts: dict[Expression, float] = defaultdict(float)
    for term, total in zip(terms, totals.tolist(), strict=True):
        parts[term.condition] += total
    return parts


def _largest(parts: Mapping[Key, float], total: float, label: Callable[[Key], str]) -> dict[str, float]:
    """Only the terms that are kept are written out."""
    ranked = sorted((key for key in parts if parts[key] > 0), key=lambda key: -parts[key])
    return {label(key): min(float(parts[key] / total), 1.0) for key in ranked[:MOST_TERMS]}


def _text(model: Model, condition: Expression) -> str:
    return text_of(condition, model.counter_names, as_condition=True)
