"""What a user has said about how particles are to be guided. Importing this does not import torch."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from torchfv.arrays import Floats
from torchfv.errors import InputError, check_number

if TYPE_CHECKING:
    from torch import nn

    from torchfv.engine.interface import Engine
    from torchfv.engine.score import LoadFunction
    from torchfv.runtime import Runtime

PLAIN_ADVICE = "Use estimator=ladder, or raise the budget."
"""What a doubt suggests where nothing guides the particles."""


def check_score(score: object) -> None:
    """Refuse what can be no `estimator.score`."""
    if not (score is None or isinstance(score, Mapping) or callable(score)):
        raise InputError(f"estimator.score: must be weights by counter or a function, got {score!r:.60}")


@dataclass(frozen=True)
class Guidance:
    """A score, if any; whether the run may find a better one; and a module for the value, if any."""

    load: Floats | LoadFunction | None
    fit: bool
    value: nn.Module | None = None

    @classmethod
    def of(
        cls,
        engine: Engine,
        runtime: Runtime,
        score: Mapping[str, float] | LoadFunction | None,
        fit: bool,
        value: nn.Module | None = None,
    ) -> Guidance:
        """From the estimator's options, or else from a simulator's own `score`."""
        from torchfv.engine.score import Score, on_device

        if isinstance(score, Mapping):
            return cls(_weights(engine, score), fit, value)
        if (function := score or getattr(engine.system, "score", None)) is None:
            return cls(None, fit, value)
        function = on_device(function, runtime.device)
        # A faulty score is refused even where the scout's serves so well that it is never used.
        Score(function)(engine.initial[:, None].repeat(2, axis=1))
        return cls(function, fit, value)

    @property
    def function(self) -> LoadFunction | None:
        """The score, if it was given as a function."""
        return self.load if callable(self.load) else None

    @property
    def score(self) -> LoadFunction | None:
        """The score as a function, however it was given."""
        if isinstance(weights := self.load, np.ndarray):
            return lambda states: states @ states.new_tensor(weights)
        return self.function

    @property
    def explores(self) -> bool:
        """Whether the run finds a score or a value of its own."""
        return self.fit or self.load is None

    @property
    def advice(self) -> str:
        if not self.explores:
            return "Leave estimator.fit_score true, so that a better score can be found, or raise the budget."
        return "Raise the budget, or give an estimator.score that leads to the cost."


def _weights(engine: Engine, score: Mapping[str, float]) -> Floats:
    if engine.model is None:
        raise InputError("estimator.score: a simulator's coordinates have no names; give a function")
    names = engine.model.counter_names
    for name in score:
        if name not in names:
            raise InputError(f"estimator.score.{name}: unknown counter; there are {', '.join(names)}")
    load = np.array([check_number(f"estimator.score.{name}", score.get(name, 0)) for name in names])
    if not load.any():
        raise InputError("estimator.score: needs a weight other than zero")
    return load / np.abs(load).max()
