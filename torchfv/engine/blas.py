"""Keeps the libraries' own threads idle while an estimate runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)
_KEPT_BYTES = 31 * 2**20
"""Once glibc has freed a block of this size, it keeps smaller ones and does not map each afresh."""


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The products are small, and after each the library's threads would spin on the cores of the walks."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


@contextmanager
def one_thread() -> Iterator[None]:
    """The same for torch, where batches are shared among the cores. Their number then changes nothing."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.empty(_KEPT_BYTES, dtype=torch.uint8)
    try:
        with one_blas_thread():
            yield
    finally:
        torch.set_num_threads(threads)
