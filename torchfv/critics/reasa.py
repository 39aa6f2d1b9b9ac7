"""Rare-event adaptive stochastic approximation (Frank, Mannor and Precup 2008)."""

from dataclasses import dataclass

from torchfv.critics.td import Tilted


@dataclass(frozen=True, kw_only=True)
class REASA(Tilted):
    """Learns to sample the rare event in proportion to its part of the value, and changes nothing else.

    On a chain it learns one probability for each state (Algorithm 1), on a simulator one for all (Algorithm 2).
    """
