import contextlib
import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv.errors import InputError
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.parser import parse, parse_measure
from torchfv.model.expressions.trees import Evaluator

NAMES = {
    "a": ex.counter(0),
    "b": ex.counter(1),
    "lambda": ex.number(0.5),
    "µ": ex.number(4),
    "in use": ex.counter(1),
}
STATES = np.indices((5, 4), dtype=float).reshape(2, -1)


@pytest.mark.parametrize(
    "text",
    [
        "a - b - 1 + 2 * -a ** 2",
        "7 // (a + 1) + -7 % (b + 2) + 2 ** -b",
        "1 < a <= b + 1 != 3",
        "a and b or 7",
        "not a or b == 2 and a > 1",
        "1 / a if a else -1 if b else 5",
        "min(a, b, 2) + max(a / 2, 1) * abs(a - b)",
        "floor(a / 3) + ceil(b / 2) + sqrt(a) + exp(-b) + log(1 + a)",
        "(a > b) + True + 1_000 + 1e-3 + .5",
        "a * b > 3 and a / (b + 1) < 2",
    ],
)
def test_an_expression_means_what_it_does_in_python(text):
    functions = {name: getattr(math, name) for name in ("floor", "ceil", "sqrt", "exp", "log")}
    expected = [eval(text, functions | {"a": a, "b": b}) for a, b in STATES.T.tolist()]
    np.testing.assert_allclose(Evaluator([parse("key", text, NAMES)])(STATES)[0], np.array(expected, float))


def test_names_need_not_be_identifiers_of_python():
    assert parse("key", "lambda * µ", NAMES).constant == 2
    assert parse("key", "in use", NAMES) is parse("key", "'in use' + 0", NAMES) is NAMES["b"]


def test_a_comparison_of_decimal_fractions_allows_for_rounding():
    holds = Evaluator([parse("key", "0.1 * a <= 0.3", NAMES)])(STATES)[0]
    np.testing.assert_array_equal(holds, STATES[0] <= 3)


def test_a_long_sum_is_not_deep():
    assert parse("key", " + ".join(["a"] * 500), NAMES) is parse("key", "500 * a", NAMES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + lamda", "unknown name 'lamda'; did you mean lambda? (character 5 of"),
        ("open('x')", "unknown function 'open'"),
        ("a.real", "an expression has no attributes (character 2"),
        ("a[0]", "'[' is not allowed"),
        ("a ^ 2", "write ** for a power"),
        ("a = 2", "write == to compare"),
        ("a & b", "write `and`"),
        ("a << 2", "is not a number or an expression"),
        ("9 ** 9 ** 9 ** 9", "the power is too large"),
        ("-" * 100 + "a", "nested too deeply; the limit is 40"),
        ("(" * 3000 + "a" + ")" * 3000, "nested too deeply"),
        pytest.param("a + " * 60_000 + "a", "too long", id="long"),
        ("min(a", "brackets do not match"),
        ("min(a)", "min takes two or more arguments"),
        ("2a", "an operator is missing"),
        ("0,5", "write numbers with a decimal point"),
        ("mean(a)", "mean can stand only in a measure"),
        ("", "is not a number or an expression"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_text_names_the_key_the_cause_and_the_place(text, message):
    with pytest.raises(InputError, match=f"^key: .*{re.escape(message)}"):
        parse("key", text, NAMES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("flow(arive)", "unknown event 'arive'; did you mean arrive?"),
        ("arrive", "write flow(arrive)"),
        ("a / flow(arrive)", "must stand inside mean"),
        ("mean(mean(a))", "not inside another"),
    ],
)
def test_a_bad_measure(text, message):
    with pytest.raises(InputError, match=f"^measures.m: .*{re.escape(message)}"):
        parse_measure("m", text, NAMES, {"arrive": 0})


PIECES = [
    *"ab019.e_ +-*/%()<>=!,'\"\\\n\0é[:",
    " if ",
    " else ",
    " and ",
    " or ",
    " not ",
    "min(",
    "log(",
    "**",
    "1e308",
]


@settings(max_examples=600, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(PIECES + ["a", "b", "2"] * 6), max_size=9).map("".join))
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(InputError):
        assert Evaluator([parse("key", text, NAMES)])(STATES).shape == (1, STATES.shape[1])
