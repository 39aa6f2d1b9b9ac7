"""Goes through the parts of an experiment, within its budgets and with reports of progress."""

from collections.abc import Iterable, Iterator, Sequence

from torchfv.errors import InputError
from torchfv.runtime import Item, Runtime


def until_exhausted(runtime: Runtime, items: Iterable[Item]) -> Iterator[Item]:
    """Pass on `items`, but refuse to go past a budget: part of a figure would mislead."""
    for item in items:
        if runtime.exhausted:
            key = "max_events" if runtime.events_left <= 0 else "max_seconds"
            raise InputError(f"{key}: too small for this experiment; raise it, or take fewer replications")
        yield item


def in_turn(runtime: Runtime, items: Iterable[Item]) -> Iterator[Item]:
    """Pass on the parts of an experiment, and report its progress."""
    parts = list(items)
    for done, part in enumerate(parts):
        runtime.observer.progress("experiment", done, done / len(parts), {})
        yield part


def check_list(key: str, values: Sequence[Item], length: int | None = None) -> Sequence[Item]:
    if not isinstance(values, list | tuple) or not values or length not in (None, len(values)):
        raise InputError(f"experiment.{key}: must be a list of {length or 'one or more'} entries")
    return values
