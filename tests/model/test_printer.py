import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.logic import with_gates
from torchfv.model.expressions.parser import parse
from torchfv.model.expressions.printer import LONGEST, text_of
from torchfv.model.expressions.trees import Evaluator

COUNTERS = ("a", "b", "in use", "or")
NAMES = {name: ex.counter(index) for index, name in enumerate(COUNTERS)}
STATES = np.indices((4, 3, 2, 2), dtype=float).reshape(4, -1)
FORMS = [
    *(
        f"({{}}) {sign} ({{}})"
        for sign in ("+", "-", "*", "/", "<", "<=", ">", ">=", "==", "!=", "and", "or")
    ),
    *("-({})", "not ({})", "({}) ** 2", "2 ** ({})", "({}) // 2", "abs({})", "min({}, {})", "max({}, {})"),
    *("({}) if ({}) else ({})", "0 < ({}) <= 2"),
]
TEXTS = st.recursive(
    st.sampled_from(["a", "b", "'in use'", "'or'", "0", "1", "3", "-2", "0.5"]),
    lambda parts: st.builds(str.format, st.sampled_from(FORMS), parts, parts, parts),
    max_leaves=25,
)


def values(expression):
    return Evaluator([expression])(STATES)[0]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(TEXTS)
def test_the_text_parses_back_to_the_same_values(text):
    tree = parse("key", text, NAMES)
    expected = values(tree)
    np.testing.assert_array_equal(values(with_gates(tree)), expected)
    np.testing.assert_allclose(values(parse("key", text_of(tree, COUNTERS), NAMES)), expected, atol=1e-12)
    condition = text_of(with_gates(ex.truth(tree)), COUNTERS, as_condition=True)
    np.testing.assert_array_equal(values(parse("key", condition, NAMES)) != 0, expected != 0)


@pytest.mark.parametrize(
    "text",
    [
        "a and b",
        "a and b or 'in use' and 'or'",
        "a == 1 and (b == 1 or 'or' != 1)",
        "a + b + 'in use' >= 3",
        "a - 2 * b <= -1",
        "a * b > 2",
        "a / (b + 1) < 0.5",
        "not (a and b)",
    ],
)
def test_a_condition_is_printed_as_it_was_written(text):
    assert text_of(with_gates(ex.truth(parse("key", text, NAMES))), COUNTERS, as_condition=True) == text


def test_a_long_sum_is_whole_and_a_tree_that_doubles_is_cut():
    names = [f"d{index}" for index in range(5000)]
    assert text_of(ex.within(ex.total(map(ex.counter, range(5000))), 3), names) == " + ".join(names) + " >= 3"
    tree = ex.counter(0)
    for _ in range(1500):
        tree = tree * tree
    assert len(text_of(tree, names)) == LONGEST + len("...")
