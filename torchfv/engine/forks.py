"""Shares out work that holds Python's lock, among forked copies of this process.

Calls of torch and NumPy on a batch take microseconds, so threads would spend their time handing each other
the lock. A fork has its own, starts in milliseconds, and needs nothing of the user's sent to it. It is only a
help: whatever it fails to bring back is done here, so errors and results are those of a single process.
"""

from __future__ import annotations

import os
import pickle
import signal
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import NoReturn
from weakref import WeakSet

import numpy as np
import torch

from torchfv.engine.interface import Engine
from torchfv.engine.walk import Band, Particles, Walk
from torchfv.runtime import Item, Outcome, Runtime
from torchfv.threads import one_thread

_PATIENCE, _LEAST_PATIENCE = 3.0, 2.0
"""A fork is taken to hang once it has run this many times as long as its parent, and so many seconds more."""
_TRIAL_CHAINS, _TRIAL_STEPS = 64, 16
"""Enough to draw on any source of randomness, in a few milliseconds."""
_UNFIT: WeakSet[Engine] = WeakSet()


@one_thread()
def forked(
    engine: Engine, runtime: Runtime, work: Callable[[Item], Outcome], tasks: Sequence[Item]
) -> list[Outcome]:
    """Return the outcome of each task, from up to `runtime.threads` processes.

    `work` must change nothing. The processes cannot see each other, so each gets its part of the events left.
    """
    if not tasks:
        return []
    possible = sys.platform == "linux" and torch.device(runtime.device).type == "cpu" and engine not in _UNFIT
    count = min(runtime.threads, len(tasks)) if possible else 1
    children: dict[int, tuple[int, Connection]] = {}
    outcomes: dict[int, list[Outcome]] = {}

    allowed = runtime.events_left / len(tasks)

    def share(first: int) -> list[Outcome]:
        with runtime.budget(max_events=runtime.events + allowed * len(tasks[first::count])):
            return list(map(work, tasks[first::count]))

    try:
        with suppress(OSError):  # The system has no process or pipe to spare.
            for first in range(1, count):
                children[first] = _start(engine, runtime, share, first)
        begun = time.monotonic()
        outcomes[0] = share(0)
        deadline = begun + _PATIENCE * (time.monotonic() - begun) + _LEAST_PATIENCE
        for first, (_, pipe) in children.items():
            with suppress(EOFError, OSError):
                if pipe.poll(max(deadline - time.monotonic(), 0)):
                    outcomes[first], events = pipe.recv()
                    runtime.spend(events)
    finally:
        for pid, pipe in children.values():
            pipe.close()
            with suppress(ProcessLookupError, ChildProcessError):
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)
    for first in sorted(set(range(count)) - outcomes.keys()):
        _UNFIT.add(engine)
        outcomes[first] = share(first)
    return [outcomes[place % count][place // count] for place in range(len(tasks))]


def _start(
    engine: Engine, runtime: Runtime, share: Callable[[int], list], first: int
) -> tuple[int, Connection]:
    reader, writer = Pipe(duplex=False)
    with writer, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # It warns of a hang, which `forked` survives.
        if not (pid := runtime.fork()):
            _serve(engine, runtime, share, first, writer)
    return pid, reader


def _serve(
    engine: Engine, runtime: Runtime, share: Callable[[int], list], first: int, pipe: Connection
) -> NoReturn:
    """Send back a share, unless the user's objects remember anything: copies of those would go astray."""
    try:
        _cut_off(pipe.fileno())
        torch.set_num_threads(1)
        own = None if engine.model else engine.system, engine.policy
        memory, before = None if engine.compiled else pickle.dumps(own), runtime.events
        if engine.compiled or np.array_equal(_trial(engine), _trial(engine)):
            runtime.events = before
            outcomes = share(first)
            if engine.compiled or pickle.dumps(own) == memory:
                pipe.send((outcomes, runtime.events - before))
    finally:
        os._exit(0)


def _cut_off(kept: int) -> None:
    """Make the inherited files and sockets refuse all use, so that none is read or written twice."""
    dead = os.open(os.devnull, os.O_PATH)
    for number in {int(name) for name in os.listdir("/proc/self/fd")} - {kept, dead}:
        os.dup2(dead, number)


def _trial(engine: Engine) -> np.ndarray:
    """Two differ if the simulator or the policy has randomness of its own, which each fork would repeat."""
    chains = Particles.at(np.repeat(engine.initial[:, None], _TRIAL_CHAINS, axis=1))
    (trace,) = engine.walk(Band(), [Walk(chains, 0, _TRIAL_STEPS)])
    return np.append(trace.totals, trace.ends.states)
