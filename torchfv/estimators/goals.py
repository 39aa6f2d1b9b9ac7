"""Which totals an estimate has to find."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.columns import COST
from torchfv.engine.interface import Engine
from torchfv.model.network import Network
from torchfv.policies.accept_all import AcceptAll

RAREST = 1e-280
"""Below this, products of weights and costs would leave the range of floats."""


@dataclass(frozen=True)
class Goals:
    """Columns of the totals. The `required` ones decide whether a run has converged."""

    required: list[int]
    secondary: list[int]

    @classmethod
    def of(cls, engine: Engine) -> Goals:
        """The cost, the targets and what measures read are required. Blocking probabilities are secondary."""
        every = range(engine.columns.size)
        required = [COST] * (not is_free(engine)) + list(every[engine.columns.in_target])
        return cls(required + sorted(engine.columns.measured), list(every[engine.columns.blocked]))

    @property
    def columns(self) -> list[int]:
        return self.required + self.secondary

    @property
    def leading(self) -> list[int]:
        """The required totals, or the secondary ones if none is required. They come first in `columns`."""
        return self.required or self.secondary

    def prices(self, totals: Floats) -> Floats:
        """`[column]`: prices at which each required total is worth one, and the others one between them."""
        shares = np.zeros(len(totals))
        shares[self.required], shares[self.secondary] = (
            1.0,
            1 / max(int(np.count_nonzero(totals[self.secondary])), 1),
        )
        return np.divide(shares, np.abs(totals), out=np.zeros(len(totals)), where=np.abs(totals) > RAREST)


def is_free(engine: Engine) -> bool:
    """Whether nothing can cost anything, whatever the state."""
    system = engine.system
    return isinstance(system, Network) and system.model.is_free(
        accepting_all=isinstance(engine.policy, AcceptAll)
    )
