"""Rare-event adaptive stochastic approximation (Frank, Mannor and Precup 2008)."""

from dataclasses import dataclass

from torchfv.critics.td import Tilted


@dataclass(frozen=True, kw_only=True)
class REASA(Tilted):
    """Learns to sample the rare event in proportion to its part of the value, and changes nothing else.

    It learns a probability for each state of a chain (Algorithm 1), and one for a simulator (Algorithm 2).
    """
