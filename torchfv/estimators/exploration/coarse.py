"""The Markov chain on cells that the scout's flows define: Aristoff and Zuckerman's coarse model."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array, diags_array
from scipy.sparse.linalg import splu

from torchfv.arrays import Floats, Indices
from torchfv.jit import call, jit
from torchfv.runtime import BudgetSpent, Runtime

ROUGH = 0.1
"""The effort for solves that only decide which cells to open next, or which counters to name."""
_DISCOUNT = 1e-10
"""Of each jump, since stays may differ by any factor. It outlasts any mode that could be simulated, and
leaves six digits to the solution."""
_NARROW_BAND, _MOST_FILL = 600, 6e10
"""Factorising takes half a second at this bandwidth, and several at that many cells times its square."""
_STILL_MOVING = 8.0
"""A chain is too stiff for sweeps if a quarter of them leave some cell this many times less likely."""
_SWEPT_FLOWS = 2e8
"""Wider chains get Gauss-Seidel sweeps over this many flows in all, which takes as long."""
_LOW_QUANTILE, _FLAT = 0.1, 1e-3
"""Values count from that of the lowest tenth of the time, and are level below this share of their mean."""


def _excess(values: Floats, probabilities: Floats) -> Floats:
    """How far each of `values` lies above a typical one, over the mean of that."""
    low = np.quantile(values, _LOW_QUANTILE, weights=probabilities, method="inverted_cdf")
    above = np.maximum(values - low, 0)
    return above / (float(probabilities @ above) or 1.0) + _FLAT


class CoarseChain:
    """Solves for the time in each cell and for its value. Neither step subtracts, so tiny ones stay accurate.

    Args:
        rates: `[cell, cell]`, of the flows from one cell to another.
        leaks: `[cell]`, the rates of flows that lead to no known cell.
        start: `[cell]`, a rough distribution from which the chain sets out.
        rough: whether to take only the share `ROUGH` of the time, even if the chain is too stiff for that.
    """

    def __init__(
        self,
        rates: csr_array,
        leaks: Floats,
        start: Floats,
        runtime: Runtime,
        rough: bool = False,
    ) -> None:
        self._rates, self._start, self._runtime = rates, start / start.sum(), runtime
        self._effort, self._insist = ROUGH if rough else 1.0, not rough
        outflow = rates.sum(1) + leaks
        self._outflow = outflow + _DISCOUNT * np.where(outflow > 0, outflow, 1.0)
        self._fading = self._outflow - outflow

    @cached_property
    def _factors(self) -> Any:
        """The LU factors, unless sweeps are quicker and will do, or the factors are out of reach."""
        # A cell that very many others lead to, as after a restart, is ordered last and widens no band.
        hubs = np.bincount(self._rates.indices, minlength=self._rates.shape[0]) > _NARROW_BAND
        local = self._rates[~hubs][:, ~hubs] if hubs.any() else self._rates
        places = np.argsort(csgraph.reverse_cuthill_mckee(local))
        sources, targets = local.nonzero()
        band = np.abs(places[sources] - places[targets]).max(initial=0)
        narrow = band <= _NARROW_BAND * self._effort ** (1 / 3)
        affordable = self._insist and len(places) * float(band) ** 2 <= _MOST_FILL
        if not narrow and not (affordable and self._stiff()):
            return None
        matrix = (diags_array(self._outflow) - self._rates).tocsc()
        ordering = "COLAMD" if hubs.any() else "MMD_AT_PLUS_A"
        options = {"SymmetricMode": True, "Equil": False}
        factorise = partial(splu, matrix, ordering, diag_pivot_thresh=0, options=options)
        return factorise() if narrow else self._runtime.wait_for(factorise)

    def _stiff(self) -> bool:
        early = self._sweep(self._start, forwards=True, share=0.25)
        return bool((self._swept_times / self._swept_times.sum() > _STILL_MOVING * early / early.sum()).any())

    @cached_property
    def _swept_times(self) -> Floats:
        return self._sweep(self._start, forwards=True)

    @property
    def factorised(self) -> bool:
        """Whether the solutions are converged. Sweeps leave out some of what is slow."""
        return self._factors is not None

    @cached_property
    def occupancy(self) -> Floats:
        """`[cell]`: the share of the time."""
        times = self._solve(self._start, forwards=True) if self.factorised else self._swept_times
        return times / times.sum()

    def trap(self) -> int | None:
        """A cell from which the way back to `start` most likely outlasts the discount, if there is one.

        Sweeps cannot tell, so a chain that is not factorised shows none.
        """
        if not self.factorised:
            return None
        visits = self._solve(self._start * self._outflow, forwards=False)
        outlasts = self._solve(self._fading, forwards=False)
        lost = outlasts - visits / (self._start @ visits)
        return int(lost.argmax()) if lost.max() > 0.5 else None

    def importance(self, costs: Floats, share: float = 1.0) -> Floats:
        """`[cell]`: the excess of the `costs` `[cell]` that lie ahead, from a `share` of the sweeps."""
        return _excess(self._solve(costs, False, share), self.occupancy)

    def _solve(self, source: Floats, forwards: bool, share: float = 1.0) -> Floats:
        if self._factors is not None:
            return np.maximum(self._factors.solve(source, "T" if forwards else "N"), 0)
        return self._sweep(source, forwards, share)

    def _sweep(self, source: Floats, forwards: bool, share: float = 1.0) -> Floats:
        if self._runtime.seconds_left <= 0:
            raise BudgetSpent
        rates = csr_array(self._rates.T) if forwards else self._rates
        starts, others = rates.indptr.astype(np.uint32), rates.indices.astype(np.uint32)
        sweeps = int(share * min(self._effort * _SWEPT_FLOWS / max(rates.nnz, 1), 8 * np.sqrt(rates.nnz)))
        chances = rates.data / np.repeat(self._outflow, np.diff(starts))
        return call(self._runtime, _gauss_seidel, starts, others, chances, source / self._outflow, sweeps)


@jit(nogil=True)
def _gauss_seidel(starts: Indices, others: Indices, matrix: Floats, source: Floats, sweeps: int) -> Floats:
    """Sweep `x = source + matrix @ x` forwards and backwards from zero; `matrix` is in CSR form."""
    size = len(source)
    x = np.zeros(size)
    for sweep in range(sweeps):
        for place in range(size):
            row = np.uint64(size - 1 - place if sweep % 2 else place)
            total = source[row]
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
                total += matrix[entry] * x[others[entry]]
            x[row] = total
    return x
