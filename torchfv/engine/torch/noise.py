"""The torch backend's random numbers."""

import math

import numpy as np
import torch

_GOLDEN = (math.sqrt(5) - 1) / 2


class Noise:
    """A seeded source of float64 uniforms on a device. On the CPU, NumPy is several times faster."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self.generator = torch.Generator(device).manual_seed(seed)
        self.host = np.random.Generator(np.random.SFC64(seed))
        self._strata: torch.Tensor | None = None
        self._series = torch.zeros(0, dtype=torch.float64, device=device)

    def fill(self, row: torch.Tensor) -> torch.Tensor:
        """Independent draws."""
        if row.is_cpu:
            self.host.random(out=row.numpy())
            return row
        return row.uniform_(generator=self.generator)

    def stratify(self, layout: tuple[torch.Tensor, int] | None) -> None:
        """Take each lane's stratum and the number of strata, or None for no strata, for `spread`."""
        if layout is None:
            self._strata = None
            return
        strata, count = layout
        if len(self._series) < len(strata):
            self._series = torch.arange(len(strata)).to(self._series).mul_(_GOLDEN).frac_()
        keys = strata.to(torch.uint8 if count <= 256 else torch.int16)
        order = (
            torch.from_numpy(keys.numpy().argsort(kind="stable"))
            if keys.is_cpu
            else keys.argsort(stable=True)
        )
        self._places = self._series.new_empty(len(strata)).scatter_(0, order, self._series[: len(strata)])
        self._strata, self._shifts = strata, self._series.new_empty(count)

    def spread(self, row: torch.Tensor) -> torch.Tensor:
        """Draws that are each uniform, independent between strata, and evenly spread within each."""
        if self._strata is None:
            return self.fill(row)
        return (
            torch.index_select(self.fill(self._shifts), 0, self._strata, out=row).add_(self._places).frac_()
        )
