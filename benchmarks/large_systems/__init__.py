"""Large systems drawn at random, each with one question and its exact answer.

A seed fixes the family, the question and how rare the answer is to be. A family's `draft` then draws a system
for a nominal `depth`, in decades, which is adjusted until the answer is that rare. The draws never depend on
the depth, so only rates and thresholds move. A draft that ends up too small or outlandish is dropped.
"""

from collections.abc import Callable

import numpy as np

import torchfv
from benchmarks.large_systems import gaussian, hidden, networks, symmetric, trees
from benchmarks.large_systems.case import QUESTIONS, Case, Draft

__all__ = ["FAMILIES", "QUESTIONS", "Case", "generate"]

FAMILIES = {
    "trees": trees,
    "networks": networks,
    "symmetric": symmetric,
    "gaussian": gaussian,
    "hidden": hidden,
}
SHALLOWEST, DEEPEST = 3, 30
LEAST_STATES = 1e9


def generate(seed: int) -> Case:
    """The case of this seed, from family `seed % 5`."""
    rng, name = np.random.default_rng(seed), list(FAMILIES)[seed % len(FAMILIES)]
    family, decades = FAMILIES[name], rng.uniform(SHALLOWEST, DEEPEST)
    question = str(rng.choice(QUESTIONS, p=family.SHARES))
    while True:
        draft = _scaled(family.draft, int(rng.integers(2**63)), question, decades)
        if draft and draft.ordinary and draft.states >= LEAST_STATES:
            system = torchfv.Network(**draft.system) if isinstance(draft.system, dict) else draft.system
            return Case(seed, name, question, system, draft.horizon, draft.exact, draft.description)


def _scaled(draw: Callable[..., Draft], seed: int, question: str, decades: float) -> Draft | None:
    """The draft of this seed whose answer is within half a decade of `decades`, by the secant method."""
    depth, slope, tried = decades, 1.0, None
    for _ in range(7):
        draft = draw(np.random.default_rng(seed), question, depth)
        if not 0 < draft.exact < np.inf:
            return None
        found = np.log10(draft.exact) * (1 if question == "mean time" else -1)
        if abs(found - decades) < 0.5 and SHALLOWEST <= found <= DEEPEST:
            return draft
        if tried:
            slope = np.clip((found - tried[1]) / (depth - tried[0]), 0.5, 3)
        tried, depth = (depth, found), float(np.clip(depth + (decades - found) / slope, depth / 3, 100))
        if depth == tried[0]:
            return None
    return None
