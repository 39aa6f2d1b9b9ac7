"""Budgets for one part of a run."""

from collections.abc import Iterator
from contextlib import contextmanager

from torchfv.runtime import Runtime


@contextmanager
def budget(runtime: Runtime, max_seconds: float, max_events: float) -> Iterator[None]:
    """Replace the run's budgets for a while. Like them, these count from the start of the run."""
    before = runtime.max_seconds, runtime.max_events
    runtime.max_seconds, runtime.max_events = max_seconds, max_events
    try:
        yield
    finally:
        runtime.max_seconds, runtime.max_events = before
