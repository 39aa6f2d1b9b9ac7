"""Which totals an estimate has to find."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.columns import COST
from torchfv.engine.interface import Engine
from torchfv.estimators.structure import influences, reads
from torchfv.policies.accept_all import AcceptAll

RAREST = 1e-280
"""Below this, products of weights and costs would leave the range of floats."""
_MOST_SECONDARY = 12
"""Each blocking probability that is sought adds work, so those of a larger network are only measured."""


@dataclass(frozen=True)
class Goals:
    """Columns of the totals. The `required` ones decide whether a run has converged."""

    required: list[int]
    secondary: list[int]

    @classmethod
    def of(cls, engine: Engine) -> Goals:
        """The cost, the targets and what measures read are required. Blocking probabilities are secondary.

        Among many, one that reads a counter which cannot affect the required totals is no goal at all.
        """
        if engine not in _KNOWN:
            every = range(engine.columns.size)
            required = [COST] * (not is_free(engine)) + list(every[engine.columns.in_target])
            goals = cls(required + sorted(engine.columns.measured), list(every[engine.columns.blocked]))
            if goals.sought != goals.columns:
                outside = np.delete(
                    reads(engine, goals.secondary), influences(engine, goals.required), axis=1
                )
                goals = cls(goals.required, np.array(goals.secondary)[~outside.any(1)].tolist())
            _KNOWN[engine] = goals
        return _KNOWN[engine]

    @property
    def columns(self) -> list[int]:
        return self.required + self.secondary

    @property
    def leading(self) -> list[int]:
        """The required totals, or the secondary ones if none is required. They come first in `columns`."""
        return self.required or self.secondary

    @property
    def sought(self) -> list[int]:
        """The first `columns`: those that the search, the score and the effort serve."""
        return self.leading if len(self.secondary) > _MOST_SECONDARY else self.columns

    def prices(self, totals: Floats) -> Floats:
        """`[column]`: prices at which each required total is worth one, and the others one between them."""
        shares = np.zeros(len(totals))
        shares[self.required] = 1.0
        shares[self.secondary] = 1 / max(int(np.count_nonzero(totals[self.secondary])), 1)
        return np.divide(shares, np.abs(totals), out=np.zeros(len(totals)), where=np.abs(totals) > RAREST)


_KNOWN: WeakKeyDictionary[Engine, Goals] = WeakKeyDictionary()


def is_free(engine: Engine) -> bool:
    """Whether nothing can cost anything, whatever the state."""
    return engine.model is not None and engine.model.is_free(
        accepting_all=isinstance(engine.policy, AcceptAll)
    )
