"""The loop that every sampling method shares: save, simulate a round, report, and decide whether to go on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from torchfv.runtime import BudgetSpent, Runtime, State


@dataclass(frozen=True)
class Round:
    """How a method stands after a round."""

    number: int
    done: float
    """The share of the work that is done."""
    scalars: Mapping[str, float]
    last: bool
    """Whether it is precise enough, or no further round would help."""


class Method(Protocol):
    """A method at work, with independent replicas that grow round by round."""

    def state(self) -> State:
        """All that a resumed run needs in order to make the same next round."""

    def advance(self) -> Round:
        """Simulate one round. If it raises `BudgetSpent`, the earlier rounds must stand as they were."""


def run_rounds(method: Method, runtime: Runtime, name: str, figure: str | None = None) -> None:
    """Advance `method` to its last round or to the end of a budget, saving and reporting under `name`.

    If the cost stands for another `figure`, it is reported by that name.
    """
    while True:
        runtime.save(name, method.state())
        try:
            latest = method.advance()
        except BudgetSpent:
            break
        scalars = latest.scalars
        if figure and scalars:
            scalars = {figure: scalars["cost"], "rel_error": scalars["rel_error"]}
        runtime.observer.progress(name, latest.number, latest.done, scalars)
        if latest.last or runtime.exhausted:
            break
    runtime.forget(name)
