"""Keeps NumPy's matrix products on one thread while an estimate runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The products are small, and after each the library's threads would spin on the cores of the walks."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield
