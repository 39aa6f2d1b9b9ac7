"""Shares out work that lets go of Python's lock, and keeps the libraries' own threads out of its way."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

from torchfv.runtime import Item, Outcome

_libraries = cache(ThreadpoolController)
_KEPT_BYTES = 31 * 2**20
"""Once glibc has freed a block of this size, it keeps smaller ones and does not map each afresh."""


@contextmanager
def torch_threads(most: int) -> Iterator[None]:
    """Let torch use at most `most` threads for a while."""
    before = torch.get_num_threads()
    torch.set_num_threads(min(most, before))
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def one_thread() -> Iterator[None]:
    """For torch and BLAS, whose threads would spin on the cores of the batches, and change their rounding."""
    torch.empty(_KEPT_BYTES, dtype=torch.uint8)
    with torch_threads(1), _libraries().limit(limits=1, user_api="blas"):
        yield


class Threads:
    """The caller and `count` - 1 helpers, which last as long as this object: each takes a while to start."""

    def __init__(self, count: int) -> None:
        self._count, self._helpers = count, ThreadPoolExecutor(max(count - 1, 1))

    def map(self, work: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """Each thread takes the next item when it is free. No idle one is waited for, so calls may nest."""
        waiting, outcomes = deque(enumerate(items)), {}

        def take() -> tuple[int, Item] | None:
            with suppress(IndexError):
                return waiting.popleft()
            return None

        def serve() -> None:
            try:
                for place, item in iter(take, None):
                    outcomes[place] = work(item)
            finally:
                waiting.clear()

        helpers = [self._helpers.submit(serve) for _ in range(min(self._count, len(items)) - 1)]
        try:
            serve()
        finally:
            started = [helper for helper in helpers if not helper.cancel()]
            wait(started)
        for helper in started:
            helper.result()
        return [outcomes[place] for place in range(len(items))]
