"""The number by which a ladder measures how near a state is to the costly ones, and its code."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torchfv.arrays import Floats, Ints
from torchfv.engine import program as pg
from torchfv.engine.interpreter import Interpreter
from torchfv.errors import InputError

LoadFunction = Callable[[torch.Tensor], torch.Tensor]

_DENSE = 2**20
"""The entries of a lookup table (8 MB) past which the cells that exist are numbered afresh."""

# A score is computed between jumps, when these rows hold nothing of use.
_BASE, _INDICES = pg.TOTAL, (pg.GAP, pg.HOLD)


@dataclass(frozen=True, eq=False)
class Table:
    """A value for each of some cells of a grid, and the least of those values for all other cells.

    A state's cell is `floor(axes @ (counters, load))`. Beyond the listed range it counts as at the edge.
    """

    axes: Floats  # [axis, counter + 1]
    cells: Ints  # [axis, cell]
    values: Floats  # [cell]


@dataclass(frozen=True, eq=False)
class Score:
    """The largest of some tables, or else a load, which is linear or a user's function."""

    load: Floats | LoadFunction
    tables: tuple[Table, ...] = ()
    landmarks: Floats | None = None
    """`[counter, state]`: some states on the way up, if any are known."""

    def loads(self, states: Floats) -> Floats:
        if callable(self.load):
            return call_load(self.load, torch.from_numpy(states)).numpy()
        return self.load @ states

    def __call__(self, states: Floats) -> Floats:
        work = np.vstack([np.ones((pg.STATE, states.shape[1])), states])
        if callable(self.load):
            work[pg.LOAD] = self.loads(states)
        Interpreter(self.code, torch.device("cpu"))(torch.from_numpy(work).unbind())
        return work[pg.SCORE]

    @cached_property
    def code(self) -> pg.Code:
        """Code that fills SCORE. If the load is a function, the backend must fill LOAD first."""
        writer = pg.Writer(pg.STATE)
        for index, table in enumerate(self.tables):
            _look_up(writer, table, pg.SCRATCH if index else _BASE)
            if index:
                writer.emit(pg.LARGER, _BASE, pg.SCRATCH)
        if self.tables or callable(self.load):
            writer.combine(pg.SCORE, [(_BASE if self.tables else pg.LOAD, 1.0)])
        else:
            writer.combine(pg.SCORE, enumerate(self.load, pg.STATE))
        return writer.code()


def score_code(score: Score | None) -> pg.Code:
    """The code of a score; without one, code that does nothing."""
    return pg.Writer(pg.STATE).code() if score is None else score.code


def _look_up(writer: pg.Writer, table: Table, target: int) -> None:
    """Number the cells axis by axis, as digits. When the numbers grow large, keep only those that occur."""
    row, numbers, size, lead = pg.ONE, np.zeros(len(table.values), np.int64), 1, 1
    for axis, cells in zip(table.axes, table.cells, strict=True):
        low, span = int(cells.min()), int(np.ptp(cells)) + 1
        if size * span > _DENSE and size > 1:
            present, numbers = np.unique(numbers, return_inverse=True)
            renumbered = np.full(size, float(len(present)))
            renumbered[present] = np.arange(len(present))
            writer.emit(pg.LOOK_UP, _other(row), row, p=writer.store(renumbered) - lead)
            row, size, lead = _other(row), len(present) + 1, 0
        source = pg.STATE + int(axis.argmax())
        if np.count_nonzero(axis) != 1 or axis[:-1].sum() != 1:
            source = pg.SCRATCH
            writer.combine(source, [*enumerate(axis[:-1], pg.STATE), (pg.LOAD, axis[-1])])
        writer.emit(pg.CELL, _other(row), source, row, span, low)
        row, numbers, size, lead = _other(row), numbers * span + cells - low, size * span, lead * span
    values = np.full(size, table.values.min())
    np.maximum.at(values, numbers, table.values)
    writer.emit(pg.LOOK_UP, target, row, p=writer.store(values) - lead)


def _other(row: int) -> int:
    return _INDICES[row == _INDICES[0]]


def on_device(function: LoadFunction, device: str) -> LoadFunction:
    """A user's score that always gets its states on `device`, from the engine and from the scout alike."""
    return function if torch.device(device).type == "cpu" else lambda states: function(states.to(device))


def call_load(function: LoadFunction, states: torch.Tensor) -> torch.Tensor:
    """Apply a user's score, which takes `[batch, counter]`, to `[counter, particle]`."""
    with torch.no_grad():
        values = function(states.T.clone())
    if not isinstance(values, torch.Tensor) or values.shape != states.shape[1:]:
        got = list(values.shape) if isinstance(values, torch.Tensor) else type(values).__name__
        raise InputError(f"score: must return a tensor of shape [batch] = [{states.shape[1]}], got {got}")
    if not values.isfinite().all():
        raise InputError("score: returned a value that is not finite")
    return values.to(states)
