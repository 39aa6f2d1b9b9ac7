"""What every run needs besides its algorithm: randomness, budgets, workers, progress and resume points."""

import copy
import math
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

import numpy as np

from torchfv.arrays import Bools
from torchfv.errors import check_choice, check_integer, check_number

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

State = dict[str, Any]
"""Nested dicts and lists of None, bool, int, float, str, NumPy arrays and tensors; nothing else."""

_TICK = 0.05
"""Seconds between looks at the clock for `Runtime.alarm`: well within a budget's second of grace."""


class BudgetSpent(Exception):
    """A budget ran out during work that is of no use unless it is finished."""


class Observer:
    """Hears from a run as it goes. This one ignores everything."""

    def progress(self, phase: str, step: int, done: float, scalars: Mapping[str, float]) -> None:
        """Take the figures of `step` in `phase`, of which the share `done` is finished."""

    def policy(self, policy: Any, buffer: Any) -> None:
        """Look at the `policy` of the update that was just reported, and the `buffer` of its states."""

    def checkpoint(self, snapshot: State) -> None:
        """Take a snapshot that `Runtime(snapshot=...)` continues from. It is never changed afterwards."""


class Team(Protocol):
    """Processes that all run the same program and split the work passed to `Runtime.share`."""

    rank: int
    size: int

    def gather(self, part: Any) -> list[Any]:
        """Return every process's `part`, in order of rank."""


class Runtime:
    """The settings and running totals of one run.

    Algorithms draw all randomness from `rng` and let no choice but stopping depend on the clock, so one
    seed gives one result, resumed or not.
    """

    def __init__(
        self,
        *,
        seed: int = 0,
        backend: str = "auto",
        device: str = "cpu",
        threads: int | None = None,
        max_seconds: float | None = None,
        max_events: float | None = None,
        observer: Observer | None = None,
        team: Team | None = None,
        snapshot: State | None = None,
    ) -> None:
        self.rng = np.random.default_rng(check_integer("seed", seed, 0))
        self.backend = check_choice("backend", backend, ("auto", "torch", "numba"))
        self.device = str(device)
        self.threads = _cores() if threads is None else check_integer("threads", threads, 1, 1024)
        self.max_seconds = _budget("max_seconds", max_seconds)
        self.max_events = _budget("max_events", max_events)
        self.observer = observer or Observer()
        self.team = team
        self.events: int = snapshot["events"] if snapshot else 0
        self._saved: State = dict(snapshot["parts"]) if snapshot else {}
        self._agreed_seconds: float = snapshot["seconds"] if snapshot else 0.0
        self._origin = time.perf_counter() - self._agreed_seconds
        self._counting = threading.Lock()
        self._pausing = threading.RLock()
        self._alarm: Bools | None = None
        self._sharing, self._offering = False, True

    @property
    def seconds(self) -> float:
        """Time spent so far, less start-up and compiling."""
        return time.perf_counter() - self._origin

    @property
    def exhausted(self) -> bool:
        """Whether a budget is used up. A team reads the clock it last agreed on, so all its members stop."""
        return self.seconds_left <= 0 or self.events_left <= 0

    @property
    def spent_budget(self) -> str:
        """The key of the budget that has stopped a run."""
        return "max_seconds" if self.seconds_left <= 0 else "max_events"

    @property
    def endless(self) -> bool:
        """Whether there is no budget."""
        return min(self.max_seconds, self.max_events) == float("inf")

    @property
    def seconds_left(self) -> float:
        return self.max_seconds - (self._agreed_seconds if self.team else self.seconds)

    @property
    def events_left(self) -> float:
        return self.max_events - self.events

    @property
    def alarm(self) -> Bools:
        """One flag, which a thread sets when time is up, for compiled loops that cannot read the clock.

        In a team it rings only inside `share`, since elsewhere all members must do the same.
        """
        with self._counting:
            if self._alarm is None:
                self._alarm = np.zeros(1, np.bool_)
                threading.Thread(target=_watch, args=(weakref.ref(self),), daemon=True).start()
        self._ring()
        return self._alarm

    def _ring(self) -> None:
        with self._pausing:
            assert self._alarm is not None
            self._alarm[0] = self.seconds >= self.max_seconds and (self.team is None or self._sharing)

    def check(self) -> None:
        """Raise `BudgetSpent` if a budget is used up. All members of a team must call it, outside `share`."""
        self.share(list, ())
        if self.exhausted:
            raise BudgetSpent

    @contextmanager
    def budget(self, max_seconds: float = math.inf, max_events: float = math.inf) -> Iterator[None]:
        """Tighten the budgets for one part of the run. Like the run's own, these count from its start."""
        before = self.max_seconds, self.max_events
        self.max_seconds, self.max_events = min(max_seconds, before[0]), min(max_events, before[1])
        try:
            yield
        finally:
            self.max_seconds, self.max_events = before

    def wait_for(self, work: Callable[[], Outcome]) -> Outcome:
        """Do `work`, which cannot be interrupted, on a thread that is left behind if the time runs out."""
        future: Future[Outcome] = Future()

        def run() -> None:
            try:
                future.set_result(work())
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        while not wait([future], _TICK).done:
            if self.team is None and self.seconds_left <= 0:  # Ranks may stop only together.
                raise BudgetSpent
        return future.result()

    def fork(self) -> int:
        """`os.fork`, after which the child's copy of this runtime watches the clock for itself."""
        with self._counting, self._pausing:
            pid = os.fork()
        if not pid:
            self._alarm = None
        return pid

    def spend(self, events: int) -> None:
        """Count simulated events."""
        with self._counting:
            self.events += int(events)

    def seeds(self, count: int) -> list[int]:
        """Draw seeds of independent streams."""
        return [int(seed) for seed in self.rng.integers(2**63, size=count)]

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        """Leave start-up work, such as compiling, out of `seconds`."""
        with self._pausing:
            seconds = self.seconds
            try:
                yield
            finally:
                self._origin = time.perf_counter() - seconds

    def share(self, work: Callable[[Sequence[Item]], list[Outcome]], items: Sequence[Item]) -> list[Outcome]:
        """Return `work(items)`, one outcome an item, with the items split over the team.

        `work` must take its randomness from the items, not from `rng`, and must not call `share`.
        """
        if self.team is None:
            return work(items)
        rank, size, before = self.team.rank, self.team.size, self.events
        mine = items[len(items) * rank // size : len(items) * (rank + 1) // size]
        self._sharing = True
        try:
            outcomes = work(mine) if len(mine) else []
        finally:
            self._sharing = False
        parts = self.team.gather((outcomes, self.events - before, self.seconds))
        self.events = before + sum(part[1] for part in parts)
        self._agreed_seconds = max(part[2] for part in parts)
        return [outcome for part in parts for outcome in part[0]]

    def save(self, name: str, state: State) -> None:
        """Mark a point from which the loop called `name` can go on, given `state`."""
        self._saved[name] = {"state": copy.deepcopy(state), "rng": self.rng.bit_generator.state}
        if self._offering:
            self.observer.checkpoint(
                {"events": self.events, "seconds": self.seconds, "parts": dict(self._saved)}
            )

    @contextmanager
    def unsaved(self) -> Iterator[None]:
        """Mark no points meanwhile, so that a resumed run does all of this part again."""
        saved, offering = dict(self._saved), self._offering
        self._offering = False
        try:
            yield
        finally:
            self._saved, self._offering = saved, offering

    def restore(self, name: str) -> State | None:
        """Return the state last saved under `name`, if any, and wind `rng` to that point."""
        if name not in self._saved:
            return None
        self.rng.bit_generator.state = self._saved[name]["rng"]
        return copy.deepcopy(self._saved[name]["state"])

    def forget(self, name: str) -> None:
        """Drop the state of a finished loop, so that the next loop of that name starts afresh."""
        self._saved.pop(name, None)

    def forget_all_but(self, *names: str) -> None:
        """Drop the state of every other loop, as when a larger budget sends a run back a phase."""
        self._saved = {name: part for name, part in self._saved.items() if name in names}


def _watch(reference: Callable[[], Runtime | None]) -> None:
    """Keep a runtime's alarm up to date for as long as the runtime lives."""
    while (runtime := reference()) is not None:
        runtime._ring()
        del runtime
        time.sleep(_TICK)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _budget(key: str, value: float | None) -> float:
    return math.inf if value is None else check_number(key, value, 0, strict=True)
