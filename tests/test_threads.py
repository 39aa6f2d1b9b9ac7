"""Work that is shared among threads."""

import threading

import pytest

from torchfv.threads import Threads


def test_threads_run_at_once_and_keep_the_order():
    barrier = threading.Barrier(3, timeout=30)
    assert Threads(3).map(lambda item: barrier.wait() * 0 + item, range(9)) == list(range(9))


def test_calls_may_nest():
    threads = Threads(2)
    assert threads.map(lambda size: sum(threads.map(abs, range(size))), range(5)) == [0, 0, 1, 3, 6]


def test_an_error_in_a_helper_is_raised():
    barrier, caller = threading.Barrier(2, timeout=30), threading.get_ident()

    def work(_):
        barrier.wait()
        return 1 / (threading.get_ident() == caller)

    with pytest.raises(ZeroDivisionError):
        Threads(2).map(work, range(2))
