"""The one driver of all sampling methods.

1. Resume the method from what was saved, or else let it prepare.
2. Save its state, let it run a round, and report how it stands.
3. Go back to 2, unless that round was its last or a budget is used up.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from torchfv.runtime import BudgetSpent, Runtime, State

ESTIMATE = "estimate"
"""The name under which a stationary estimate is saved and reported."""
REPLICAS = 16
"""Independent runs behind an interval. Student's is then within 9% of the normal one. More would each be
smaller, and so more skewed."""


@dataclass(frozen=True)
class Round:
    """How a method stands after a round."""

    number: int
    done: float
    """The share of the work that is done."""
    scalars: Mapping[str, float]
    last: bool
    """Whether it is precise enough, or no further round would help."""


class Method(ABC):
    """A method at work. If a call raises `BudgetSpent`, the earlier rounds must stand as they were."""

    def prepare(self) -> bool:
        """Do all that comes before the first round, and say whether there is to be one."""
        return True

    @abstractmethod
    def advance(self) -> Round:
        """Simulate one round, and size the next."""

    @abstractmethod
    def state(self) -> State:
        """All that a resumed run needs in order to make the same next round."""

    @abstractmethod
    def resume(self, state: State) -> None:
        """The inverse of `state`, in place of `prepare`."""


def run_rounds(method: Method, runtime: Runtime, name: str = ESTIMATE, figure: str | None = None) -> None:
    """Drive `method`, saving and reporting under `name`. Its cost may stand for another `figure`."""
    with suppress(BudgetSpent):
        if saved := runtime.restore(name):
            method.resume(saved)
        going = bool(saved) or method.prepare()
        while going:
            runtime.save(name, method.state())
            latest = method.advance()
            scalars = latest.scalars
            if figure and scalars:
                scalars = {figure: scalars["cost"], "rel_error": scalars["rel_error"]}
            runtime.observer.progress(name, latest.number, latest.done, scalars)
            going = not (latest.last or runtime.exhausted)
    runtime.forget(name)
