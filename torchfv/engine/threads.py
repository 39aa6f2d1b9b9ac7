"""Shares out work that lets go of Python's lock, among threads."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

from torchfv.runtime import Item, Outcome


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
