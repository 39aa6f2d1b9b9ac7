"""What a census says of each head: whether it still matters, what it is worth, and what it leaves unknown."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from torchfv.arrays import Bools, Floats
from torchfv.estimators.goals import Goals
from torchfv.estimators.guided.terms import Census
from torchfv.estimators.guided.value import Value

_ESTIMATED = 0.01
"""A head counts as estimated once this share of its soft cost is real. Otherwise it only has its bound."""
_NEGLIGIBLE = 0.1
"""The share of `rel_error` that all the bounds together may take."""
_ATTENTION, _LEAST_SHARE, _UNPROVEN = 0.7, 1e-3, 0.1
"""A head is worth this power of its share of a goal, so that a small one has particles enough to learn from.
The share is taken as at least the second, or for a plane the third: its cost may hardly have been seen."""
_SUSPECT, _DEEPER = 4.0, 1e6
"""A head that counters upstream bear on may have a cause that the particles have not found, and its bound is
then too low. So in learning such heads are worth this much together, and are followed so much deeper."""
_SECONDARY, _BOUNDED = 0.03, 0.05
"""What a blocking probability that is not required counts for, and what a bound does."""


@dataclass(frozen=True)
class Accounts:
    """The heads of a `value` in a `census`, beside the `totals` `[column]` per unit time that are known."""

    value: Value
    goals: Goals
    census: Census
    totals: Floats

    def open(self, rel_error: float, wary: bool) -> Tensor:
        """`[head]`: whether it is in use, and its bound is too high to ignore, or if `wary` to trust."""
        census, bounds, named = self.census, self._shares[1], self.value.terms.named
        sizes = (self._emphases[:, None] * bounds).max(0, initial=0) * np.where(
            self.value.terms.fed & wary, _DEEPER, 1
        )
        soft, hard = census.soft[named : self.value.used], census.hard[named : self.value.used]
        planes = soft > _NEGLIGIBLE * rel_error * hard.sum()
        both = torch.cat([planes.new_tensor(sizes * named > _NEGLIGIBLE * rel_error), planes])
        return nn.functional.pad(both, (0, len(census.soft) - len(both)))

    def worths(self) -> Tensor:
        """`[learning or estimating, head in use]`: the logarithm of its due part in the mean value."""
        real, bounds = self._shares
        named = (self._emphases @ np.minimum(real + _BOUNDED * bounds, 1.0)).clip(_LEAST_SHARE, 1)
        planes = self.value.plane_shares.clamp(min=_UNPROVEN)
        worths = _ATTENTION * torch.cat([planes.new_tensor(named), planes])[: self.value.used].log()
        fed = self.value.terms.fed
        suspect = nn.functional.pad(
            planes.new_tensor(fed * _SUSPECT / max(fed.sum(), 2 * _SUSPECT)), (0, len(worths) - len(fed))
        )
        return torch.stack([worths.maximum(suspect.log()), worths])

    def bounds(self, heads: Bools) -> Floats:
        """`[column]`: the bounds of some named `heads` together, as shares of the totals."""
        return self._shares[1][:, heads].sum(1)

    def unknown(self) -> tuple[Floats, str | None]:
        """`[column]`: the bounds of the heads that are not estimated, as shares; and the loosest, in words.

        A plane stands for a cost that no term names, so its bound counts for all the leading totals.
        """
        census, terms, leading = self.census, self.value.terms, self.goals.leading
        vague = (census.hard < _ESTIMATED * census.soft)[: self.value.used].cpu().numpy()
        bounds = np.where(vague[: terms.named] | terms.erratic, self._shares[1], 0.0)
        soft, hard = (one[terms.named : self.value.used].cpu().numpy() for one in (census.soft, census.hard))
        planes, sums = float(soft @ vague[terms.named :] / hard.sum()) if hard.any() else 0.0, bounds.sum(1)
        sums[leading] += planes
        if planes >= bounds[leading].max(initial=0):
            return sums, "some states that it takes to be costly" if planes else None
        own = terms.heads[:, bounds[leading].max(0).argmax()]
        return sums, terms.text(terms.terms[int((own * census.bounds.cpu().numpy()).argmax())])

    @cached_property
    def _shares(self) -> tuple[Floats, Floats]:
        """`[column, named head]`: what each head adds to each total, and its bound, as shares of the total.

        The bounds of a total that has not been seen are infinite. An erratic head may be all of its total.
        """
        census, terms = self.census, self.value.terms
        real, bounds = (
            (terms.columns * (part / census.time).cpu().numpy()) @ terms.heads
            for part in (census.amounts, census.bounds)
        )
        sizes = np.maximum(np.abs(self.totals), real.sum(1))[:, None]
        with np.errstate(all="ignore"):
            shares = np.where(bounds > 0, bounds / sizes, 0.0)
            unknown = (terms.columns @ terms.heads > 0) & terms.erratic
            return np.nan_to_num(real / sizes), np.maximum(shares, unknown)

    @property
    def _emphases(self) -> Floats:
        return np.where(np.isin(np.arange(len(self.totals)), self.goals.leading), 1.0, _SECONDARY)
