"""The stages of a training run: each has a share of the budgets, and its own way to report."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torchfv.errors import InputError
from torchfv.runtime import Observer, Runtime, State

Callback = Callable[[int, dict[str, float]], object]

_SHARES = {"learning": 0.7, "start": 0.74, "accept_all": 0.77, "best": 0.81, "final": 0.96, "kept": 1.0}
"""The share of each budget by which a stage must have ended. The last is for a rival that beats the final."""


@contextmanager
def stage(runtime: Runtime, name: str, observer: Observer) -> Iterator[None]:
    """Run under the budgets of the stage `name`, reporting to `observer`."""
    share = _SHARES[name]
    with (
        observing(runtime, observer),
        runtime.budget(share * runtime.max_seconds, share * runtime.max_events),
    ):
        yield


@contextmanager
def observing(runtime: Runtime, observer: Observer) -> Iterator[None]:
    """Report to `observer` meanwhile."""
    before, runtime.observer = runtime.observer, observer
    try:
        yield
    finally:
        runtime.observer = before


class _Relay(Observer):
    def __init__(self, runtime: Runtime) -> None:
        self._runtime, self._observer = runtime, runtime.observer

    def checkpoint(self, snapshot: State) -> None:
        self._observer.checkpoint(snapshot)

    def policy(self, policy: Any, buffer: Any) -> None:
        self._observer.policy(policy, buffer)


class Prefixed(_Relay):
    """Files an estimator's progress under the policy that it evaluates."""

    def __init__(self, runtime: Runtime, prefix: str) -> None:
        super().__init__(runtime)
        self._prefix = prefix

    def progress(self, phase: str, step: int, done: float, scalars: Mapping[str, float]) -> None:
        self._observer.progress(f"{self._prefix}/{phase}", step, done, scalars)


class Calling(_Relay):
    """Passes each update on to a user's callback, which may end the stage by using up its budget."""

    def __init__(self, runtime: Runtime, callback: Callback | None) -> None:
        super().__init__(runtime)
        if not (callback is None or callable(callback)):
            raise InputError(f"callback: must be a function of (update, figures), got {callback!r:.60}")
        self._callback, self.stopped = callback, False
        self.go_on(0, {})

    def go_on(self, updates: int, figures: Mapping[str, float]) -> None:
        """Number the next updates on from so many `updates`, and add the `figures` to theirs."""
        self._before, self._figures = updates, figures

    def progress(self, phase: str, step: int, done: float, scalars: Mapping[str, float]) -> None:
        if phase == "train":
            step, scalars = step + self._before, {**scalars, **self._figures}
        self._observer.progress(phase, step, done, scalars)
        if self._callback and phase == "train" and self._callback(step, dict(scalars)) is True:
            self._runtime.max_events, self.stopped = 0, True
