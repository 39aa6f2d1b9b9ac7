import itertools

import numpy as np
import pytest

from torchfv import Network
from torchfv.model.expressions.logic import with_gates
from torchfv.model.expressions.terms import Gate, gate_of, terms_of
from torchfv.model.expressions.trees import Evaluator

STATES = np.array(list(itertools.product(range(4), repeat=3)), float).T


def read(condition):
    events = {name: {"rate": 1, "when": f"{name} < 3", "change": {name: 1}} for name in "abc"}
    model = Network(dict.fromkeys("abc", 0), events, targets={"t": {"when": condition}}).model
    return with_gates(model.targets[0].condition), model.box


@pytest.mark.parametrize(
    ("condition", "count"),
    [
        ("a >= 2 and b >= 1", 1),
        ("a >= 2 or b >= 1 and c >= 3 or a + c == 4", 3),
        ("max(a, b, c) >= 3", 3),
        ("not (a < 3 and b < 2)", 2),
        ("a and b or c", 2),
        ("a >= 2 or b >= 9", 1),
    ],
)
def test_the_terms_hold_just_where_their_condition_does(condition, count):
    whole, box = read(condition)
    terms = terms_of(whole, box)
    assert len(terms) == count
    holding = Evaluator([term.condition for term in terms])(STATES).any(0)
    assert np.array_equal(holding, Evaluator([whole])(STATES)[0] > 0)


@pytest.mark.parametrize(
    ("condition", "kind"),
    [
        ("min(a, b) >= 2", "and"),
        ("(a >= 1) + (b >= 2) + (c >= 3) >= 2", "vote"),
        ("(a >= 1) + (b >= 2) + (c >= 3) >= 1", "or"),
        ("abs(a - b) >= 2", "or"),
    ],
)
def test_gates_are_found_however_they_are_written(condition, kind):
    gate = gate_of(*read(condition))
    assert isinstance(gate, Gate) and gate.kind == kind
