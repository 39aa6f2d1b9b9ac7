import pytest

from torchfv import Network
from torchfv.exact.reach import mean_time


def line(**passing):
    """Two queues in series. The keywords say what a job does that finds the second one full."""
    return Network(
        {"first": 0, "second": 0},
        {
            "arrive": {"rate": 1, "change": {"first": 1}},
            "pass": {"rate": 2, "change": {"first": -1, "second": 1}, **passing},
            "leave": {"rate": 0.5, "change": {"second": -1}},
        },
        {"room": {"usage": {"second": 1}, "capacity": 2}},
        {"long": {"when": "first >= 5"}},
    )


@pytest.mark.parametrize(
    ("passing", "feels_second"),
    [
        ({"on_block": {"first": -1}}, False),
        ({"on_block": {"first": -1}, "controlled": True}, False),
        ({}, True),
        ({"on_block": {"first": -2}}, True),
        ({"on_block": {"first": -1, "second": -1}, "controlled": True}, True),
        ({"on_block": {"first": -1}, "when": "second != 1"}, True),
    ],
)
def test_a_queue_whose_jobs_leave_even_if_blocked_does_not_feel_the_next(passing, feels_second):
    assert line(**passing).model.influences().tolist() == [[True, feels_second], [True, True]]


def test_the_time_to_fill_such_a_queue_is_that_of_a_queue_alone():
    """From n to n + 1 jobs takes 2^(n + 1) - 1 on average."""
    assert mean_time(line(on_block={"first": -1}), 0) == pytest.approx(1 + 3 + 7 + 15 + 31)
