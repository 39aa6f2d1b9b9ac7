"""Passes what a run reports on to the terminal, TensorBoard and the checkpoint."""

import dataclasses
import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from torchfv.app.reporting.board import Board
from torchfv.app.reporting.progress import Progress
from torchfv.app.running.checkpoint import Checkpoint
from torchfv.app.running.signals import Signals
from torchfv.model.simulator import observe
from torchfv.policies.threshold import Threshold
from torchfv.runtime import Observer, Runtime, State

MIN_INTERVAL = 1.0
"""Seconds between checkpoints."""
MAX_SHARE = 0.02
"""The share of a run's time that checkpoints may take."""
_CURVES, _POLICY = "0_learning", "1_policy"
"""TensorBoard sorts its groups by name, and opens the first two. These count simulated events as steps."""
_HEADLINES, _MOST_PICTURES = ("reward", "cost", "theta", "price"), 4


class Checkpoints:
    """Keeps the latest snapshot, and writes it now and then."""

    def __init__(self, path: Path, start: Checkpoint) -> None:
        self._path = path
        self._latest = dataclasses.replace(start, finished=False)
        self.write()
        self._due = 0.0

    def offer(self, snapshot: State) -> None:
        self._latest = dataclasses.replace(self._latest, snapshot=snapshot)
        if time.monotonic() >= self._due:
            self.write()

    def write(self, *, finished: bool = False) -> None:
        start = time.monotonic()
        dataclasses.replace(self._latest, finished=finished).write(self._path)
        end = time.monotonic()
        self._due = end + max(MIN_INTERVAL, (end - start) / MAX_SHARE)


@dataclasses.dataclass
class Monitor(Observer):
    """The observer of the one process that writes."""

    board: Board
    bar: Progress
    checkpoints: Checkpoints
    signals: Signals
    experiment: bool
    """An experiment makes many runs on one runtime: their curves would mix, and so would their snapshots."""
    system: Any = None
    runtime: Runtime = dataclasses.field(init=False)
    _update: int = 0

    def progress(self, phase: str, step: int, done: float, scalars: Mapping[str, float]) -> None:
        self.signals.check()
        if self.experiment and phase != "experiment":
            return
        # The evaluations that end a training run, such as final/estimate, would bury its curves.
        if scalars and "/" not in phase:
            speed = self.runtime.events / self.runtime.seconds
            self.board.scalars(phase, step, {"events_per_second": speed, **scalars})
        if phase == "train":
            self._update = step
            shown = {name: one for name, one in scalars.items() if name.partition("/")[0] in _HEADLINES}
            self.board.scalars(_CURVES, self.runtime.events, shown)
        self.bar.show(phase, done, scalars)

    def policy(self, policy: Any, buffer: Any) -> None:
        """Draw it after 1, 2, 4, ... updates, with a picture for each choice. A threshold has its curve."""
        if (
            self.experiment
            or self._update.bit_count() != 1
            or isinstance(policy, Threshold)
            or not len(buffer)
        ):
            return
        with self.runtime.off_the_clock():
            from torchfv.app.reporting.figures.decisions import choices, draw_decisions, states_to_draw
            from torchfv.app.reporting.figures.render import render

            states = states_to_draw(self.system, observe(self.system, buffer.states).numpy())
            for panel in choices(self.system, policy, states)[:_MOST_PICTURES]:
                png, _ = render(
                    partial(draw_decisions, self.system, states, [panel], f"After update {self._update}")
                )
                self.board.image(f"{_POLICY}/{panel.title}", png, self.runtime.events)

    def checkpoint(self, snapshot: State) -> None:
        # Work that a budget cut short is dropped, so that a run resumed with more does it in full.
        if not self.experiment and not self.runtime.exhausted:
            self.checkpoints.offer(snapshot)
