"""Soft costs of random conditions, in every state of three small counters."""

import itertools

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv import Network
from torchfv.estimators.guided.circuit import Circuit, holds
from torchfv.model.expressions.logic import with_gates
from torchfv.model.expressions.terms import gate_of
from torchfv.model.expressions.trees import Evaluator

STATES = torch.tensor(list(itertools.product(range(4), repeat=3)), dtype=torch.float64)
SIDES = st.sampled_from(["a", "b", "c", "a + b", "2 * c - a", "a * b", "max(b, c)", "abs(a - c)"])
ATOMS = st.builds("{} {} {}".format, SIDES, st.sampled_from([">=", ">", "<", "==", "!="]), st.integers(1, 3))
CONDITIONS = st.recursive(
    ATOMS,
    lambda parts: (
        st.builds("({}) {} ({})".format, parts, st.sampled_from(["and", "or", "and not"]), parts)
        | st.builds("({}) + ({}) + 2 * ({}) >= 3".format, parts, parts, parts)
    ),
    max_leaves=6,
)


def circuit_of(text):
    events = {name: {"rate": 1, "when": f"{name} < 3", "change": {name: 1}} for name in "abc"}
    model = Network(dict.fromkeys("abc", 0), events, measures={"m": f"mean(1 if {text} else 0)"}).model
    condition = with_gates(model.measures[0].terms[0])
    truth = torch.from_numpy(Evaluator([condition])(STATES.T.numpy())[0] > 0)
    return Circuit([gate_of(condition, model.box)], [{0: 1.0}], 0, STATES, np.eye(3)), truth


@settings(derandomize=True, deadline=None, max_examples=60)
@given(CONDITIONS)
def test_a_soft_cost_is_one_where_its_term_holds_and_a_hard_one_only_there(text):
    circuit, truth = circuit_of(text)
    soft = circuit.heads(circuit(STATES))[0]
    assert (soft <= 0).all() and holds(soft)[truth].all()
    assert torch.equal(holds(circuit.heads(circuit(STATES, hard=True))[0]), truth)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(CONDITIONS)
def test_the_rises_are_what_the_moves_do(text):
    circuit, _ = circuit_of(text)
    before = circuit(STATES)
    rises = torch.zeros(3, len(STATES), dtype=torch.float64)
    rises[circuit.pairs[1]] = circuit.rises(before, STATES)
    for move, change in enumerate(torch.eye(3)):
        after = circuit.heads(circuit(STATES + change))[0]
        assert torch.allclose((circuit.heads(before)[0] + rises[move]).exp(), after.exp(), atol=1e-9)
