"""How well a score did in the pilot's trial climbs."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torchfv.arrays import Floats
from torchfv.estimators.ladder.climb import Climb
from torchfv.estimators.ladder.levels import Levels
from torchfv.estimators.ladder.plan import Effort

_LOST_IN, _FEWEST_FINDS, _MOST_LOST = 1000, 30, 0.02
"""An ancestor is lost in a rung whose probability is this many times the flow into its own rung, unless that
rung has the events to find so many like it. At most this share of the value may descend from lost ones."""
_NOISE, _WIDEST = 0.35, 2.0
"""Two merits differ by chance by up to this share of their spreads' sum. Wider trials are plainly poor."""


@dataclass(frozen=True)
class Trial:
    """One climb by each of a few replicas."""

    levels: Levels
    effort: Effort
    climbs: list[Climb]
    amounts: Floats
    """`[replica, goal]`: the sizes of the totals that matter, per unit time."""

    @property
    def values(self) -> Floats:
        """`[replica]`: their geometric mean."""
        return (self.amounts ** (1 / max(self.amounts.shape[1], 1))).prod(1)

    @property
    def logs(self) -> Floats:
        """A replica that died out counts as far below the lowest that did not."""
        seen = self.values[self.values > 0]
        return np.log(np.maximum(self.values, 1e-3 * seen.min() if len(seen) else 1e-300))

    @property
    def spread(self) -> float:
        return float(self.logs.std()) if self.values.any() else math.inf

    @property
    def merit(self) -> float:
        """Every score gives the same mean, but a poor one gives a wider spread and a lower typical value."""
        return float(self.logs.mean() - self.logs.std())

    @property
    def variance(self) -> float:
        """The relative variance of the least precise total, were it to come from a single event."""
        if not self.amounts.all():
            return math.inf
        events = float(np.mean([one.events.sum() for one in self.climbs]))
        return events * float((self.amounts / self.amounts.mean(0)).var(0, ddof=1).max(initial=0))


def better(best: Trial, rival: Trial, first: Trial, doubt: int = 0) -> Trial:
    """A rival can look better just by losing sight of one of the paths to the cost that `first` saw.

    A `doubt` of 1 gives `best` the benefit of a difference that may be noise, and -1 gives it to `rival`.
    It goes with many counters, where tables lift ordinary particles by chance, and a few of those go on to
    the cost like any other. A path must then be rare in time as well as in flow, and show in two replicas.
    """
    if rival.merit <= best.merit + doubt * _NOISE * min(best.spread + rival.spread, _WIDEST):
        return best
    events = np.mean([one.events for one in rival.climbs], axis=0)
    least_flows = rival.levels.masses / np.maximum(_LOST_IN, events / _FEWEST_FINDS)
    lost = np.zeros((len(first.climbs), len(first.levels.masses)))
    for own, one, value in zip(lost, first.climbs, first.values, strict=True):
        for rung, generation in enumerate(one.lineage, 1):
            rarity = first.levels.masses[rung] if doubt else generation.weights.sum()
            least = least_flows[rival.levels.plan.levels(generation.states)]
            own[rung] = value * generation.shares[rarity < least].sum()
    worst = (lost.sum(0) - abs(doubt) * lost.max(0)).max()
    return rival if worst <= _MOST_LOST * rival.values.sum() else best
