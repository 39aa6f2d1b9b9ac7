"""Adaptive stochastic approximation (Ahamed, Borkar and Juneja 2006)."""

from dataclasses import dataclass
from typing import ClassVar

from torchfv.critics.td import Tilted


@dataclass(frozen=True, kw_only=True)
class ASA(Tilted):
    """Learns to sample each transition in proportion to its part of the value. It needs a `MarkovChain`."""

    tilts_every_transition: ClassVar[bool] = True
