"""The meaning of PRISM models, checked on their generators."""

import numpy as np
import pytest

from torchfv.errors import InputError
from torchfv.model.expressions.trees import Evaluator, derivatives
from torchfv.model.readers.parameters import Parameters
from torchfv.model.readers.prism.lowering import lower
from torchfv.model.readers.prism.syntax import parse_program

SHOP = """
ctmc
const int room;
const double arrive = 2 * serve / 3;  // Names a later constant.
const double serve = 3;
formula full = queue = room;
module waiting
  queue : [0..room];
  [] !full -> arrive : (queue' = queue + 1);
  [start] queue > 0 -> 5 : (queue' = queue - 1);
endmodule
module counter
  busy : bool;
  [start] !busy -> 0.25 : (busy' = true) + 0.75 : true;
  [done] busy -> serve : (busy' = false);
endmodule
label "stuffed" = full & busy;
rewards "present" true : queue; busy : 1; endrewards
rewards [start] queue = 1 : 2; [] true : 10; endrewards
"""


def model_of(text, parameters=None, targets=None, differentiated=()):
    return lower(parse_program(text), targets or {}, Parameters(parameters or {}, differentiated))


def jumps(model, *state):
    """Where the model can go from `state`, and how fast."""
    states, found = np.array(state, dtype=float)[:, None], {}
    for move, rate in enumerate(model.rates(states)[:, 0]):
        if rate:
            after = tuple(model.after(states, np.array([move]))[:, 0])
            found[after] = found.get(after, 0) + rate
    return found


def at(tree, *state):
    return Evaluator([tree])(np.array(state, dtype=float)[:, None]).item()


def test_commands_with_one_action_move_together_at_the_product_of_their_rates():
    model = model_of(SHOP, parameters={"room": 2})
    assert (model.counter_names, model.initial.tolist()) == (("queue", "busy"), [0, 0])
    assert [event.name for event in model.events] == ["waiting.1", "start", "done"]
    assert jumps(model, 1, 0) == {(2, 0): 2, (0, 1): 1.25, (0, 0): 3.75}
    assert jumps(model, 2, 1) == {(2, 0): 3}


def test_labels_are_targets_and_rewards_are_measures():
    model = model_of(SHOP, parameters={"room": 2})
    assert model.in_targets(np.array([[2.0, 2, 1], [1, 0, 1]])).tolist() == [[True, False, False]]
    earned = {measure.name: measure.terms[0] for measure in model.measures}
    assert at(earned["present"], 2, 1) == 3
    assert [at(earned["reward_2"], *state) for state in [(1, 0), (1, 1), (2, 0)]] == [5 * 2 + 20, 20, 0]


@pytest.mark.parametrize(
    "text",
    [
        '"stuffed"',
        "stuffed",
        "full and busy",
        'queue=room & !(!"stuffed")',
        "queue == 2 and busy",
        "stuffed|false",
    ],
)
def test_a_users_target_may_be_written_in_either_language(text):
    model = model_of(SHOP, parameters={"room": 2}, targets={"mine": text})
    assert [target.name for target in model.targets] == ["mine"]
    assert model.in_targets(np.array([[2.0, 2, 1], [1, 0, 1]])).tolist() == [[True, False, False]]


def test_a_constant_may_be_replaced_and_differentiated():
    model = model_of(SHOP, parameters={"room": "1+1", "serve": 6}, differentiated=["serve"])
    assert jumps(model, 0, 1) == {(1, 1): 4, (0, 0): 6}
    assert at(derivatives([model.transitions[0].rate], "parameter", 0)[0], 0, 0) == pytest.approx(2 / 3)


def test_a_copy_renames_all_at_once_and_inside_formulas():
    model = model_of("""
        ctmc
        const double fast = 7; const double slow = 1;
        global spares : [-2..3] init -1;
        formula behind = x < y;
        module one
          x : int init -5;
          [] behind -> fast : (x' = y) & (spares' = spares + 1);
          [tick] true -> slow : (x' = x - 1);
        endmodule
        module two = one [x = y, y = x, fast = slow, slow = fast, tick = tock] endmodule
    """)
    assert model.initial.tolist() == [-1, -5, -5]
    assert jumps(model, -2, 0, 4) == {(-1, 4, 4): 7, (-2, -1, 4): 1, (-2, 0, 3): 7}
    assert jumps(model, -2, 4, 0) == {(-1, 4, 4): 1, (-2, 3, 0): 1, (-2, 4, -1): 7}


def test_updates_read_the_state_before_and_enabled_commands_add_up():
    model = model_of("""
        stochastic
        module m a : [0..9] init 1; b : [0..9] init 2;
          [] true -> (a' = b) & (b' = a);
          [] a < b -> 2 : (a' = b) & (b' = a);
        endmodule
    """)
    assert jumps(model, 1, 2) == {(2, 1): 3}


def test_an_action_that_one_module_can_never_take_is_blocked_for_all():
    model = model_of("""
        ctmc
        module a x : [0..1]; [go] x = 0 -> (x' = 1); [] x = 0 -> 4 : (x' = 1); endmodule
        module b [go] false -> true; endmodule
    """)
    assert jumps(model, 0) == {(1,): 4}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[
            ("22/8", 2.75),
            ("8/4/2", 1),
            ("1-2-3", -4),
            ("2+3*x", 11),
            ("-x*-2", 6),
            ("2*x^2", 18),
            ("1e1+.5", 10.5),
        ],
        *[("mod(-x, 5)", 2), ("round(-1.5)", -1), ("round(x-0.5)", 3), ("ceil(x/2)", 2), ("floor(-x/2)", -2)],
        *[("pow(x, 2)", 9), ("log(x*x, x)", 2), ("func(max, 1, x, 2)", 3), ("min(5, x)", 3)],
        *[("x=1 ? 1 : x=3 ? 2 : 0", 2), ("!x=1 ? 1 : 0", 1), ("true | false & false ? 1 : 0", 1)],
        *[("x=1 => false ? 1 : 0", 1), ("x=3 => false ? 1 : 0", 0), ("x=1 <=> false ? 1 : 0", 1)],
        *[
            ("x>1 = x>2 ? 1 : 0", 1),
            ("x>1 != x>2 ? 1 : 0", 0),
            ("x>4 != x>2 ? 1 : 0", 1),
            ("x=3 ? 1 : 1/0", 1),
        ],
    ],
)
def test_expressions_mean_what_the_manual_says(text, value):
    model = model_of(f"ctmc formula f = {text}; module m x : [0..9]; [] true -> (x' = 1); endmodule")
    assert at(model.names["f"], 3) == pytest.approx(value)


@pytest.mark.parametrize(
    ("commands", "words"),
    [
        ("[] true -> (x' = x + 1);", r"line 2: the new value of x is 3 at \{x: 2\}, and must be at most 2"),
        ("[] true -> (x' = x - 3);", "line 2: the new value of x is -1"),
        ("[] true -> 1 - x : (x' = 0);", "line 2: its rate is -1"),
        ("[a] true -> -x : (x' = 0); endmodule module n [a] true -> -2 : true;", "line 2: its rate is -2"),
    ],
)
def test_a_fault_in_a_state_names_the_line_and_the_state(commands, words):
    with pytest.raises(InputError, match=words):
        jumps(model_of(f"ctmc module m x : [0..2] init 2;\n{commands} endmodule"), 2)
