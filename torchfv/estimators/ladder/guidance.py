"""What a user has said about the ladder's score."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.interface import Engine
from torchfv.engine.score import LoadFunction
from torchfv.errors import InputError, check_number
from torchfv.estimators.structure import counter_names
from torchfv.model.network import Network


@dataclass(frozen=True)
class Guidance:
    """A score to try, if any, and whether it may be improved or replaced."""

    load: Floats | LoadFunction | None
    fit: bool

    @classmethod
    def of(cls, engine: Engine, score: Mapping[str, float] | LoadFunction | None, fit: bool) -> Guidance:
        """From the estimator's options, or else from a simulator's own `score`."""
        if not isinstance(score, Mapping):
            return cls(score or getattr(engine.system, "score", None), fit)
        if not isinstance(engine.system, Network):
            raise InputError("estimator.score: a simulator's coordinates have no names; give a function")
        names = counter_names(engine)
        for name in score:
            if name not in names:
                raise InputError(f"estimator.score.{name}: unknown counter; there are {', '.join(names)}")
        load = np.array([check_number(f"estimator.score.{name}", score.get(name, 0)) for name in names])
        if not load.any():
            raise InputError("estimator.score: needs a weight other than zero")
        return cls(load / np.abs(load).max(), fit)

    @property
    def function(self) -> LoadFunction | None:
        return self.load if callable(self.load) else None

    @property
    def explores(self) -> bool:
        """Whether the scout's score may be used."""
        return self.fit or self.load is None

    @property
    def advice(self) -> str:
        if not self.fit:
            return "Leave estimator.fit_score true, so that a better score can be found, or raise the budget."
        return "Raise the budget, or give an estimator.score that leads to the cost."
