"""Tells convergence, divergence and the plateau apart, by the spread of the returns in each round."""

from dataclasses import dataclass, field

import numpy as np

from torchfv.arrays import Bools, Floats

FALL, RISE = 0.5, 1.5
"""A spread between these multiples of the lowest so far has not moved."""
GROWTH = 4
"""So many times the trajectories halve the noise that a round adds, which is a `FALL`."""
FLAT_ROUNDS = 3
"""A spread that has stayed put through two raises, or 16 times the trajectories, is on the plateau."""
MAX_RAISES = 8
"""Rounds that still diverge with 65,536 times the trajectories are no better than plain averaging."""


@dataclass
class Pace:
    """The number of trajectories a round, and the record of spreads from which it is chosen.

    By Theorem 2 a round multiplies the variance by c / trajectories and adds a constant. So a spread that
    rises calls for more trajectories, and one that stays put although they are raised is the plateau.
    """

    trajectories: int
    plateau: bool = False
    lowest: list[float] = field(default_factory=list)
    flat_rounds: int = 0
    raises: int = 0

    def judge(self, spread: Floats, rounded: Bools) -> None:
        """Take each column's spread, and whether it is down to rounding error."""
        if rounded.all():
            self.plateau = True
            return
        lowest = np.array(self.lowest) if self.lowest else None
        self.lowest = (spread if lowest is None else np.minimum(lowest, spread)).tolist()
        if lowest is None:
            return
        if (spread < FALL * lowest)[~rounded].any():
            self.flat_rounds = 0
            return
        self.flat_rounds = 0 if (spread > RISE * lowest)[~rounded].any() else self.flat_rounds + 1
        self.plateau = self.flat_rounds == FLAT_ROUNDS or self.raises == MAX_RAISES
        if not self.plateau:
            self.trajectories *= GROWTH
            self.raises += 1
            self.lowest = []  # the next spread is still the work of the old number
