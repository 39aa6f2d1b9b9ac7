"""The number by which a ladder measures how near a state is to the costly ones, and its code."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torchfv.arrays import Floats, Ints
from torchfv.engine.code import program as pg
from torchfv.engine.code.interpreter import Interpreter
from torchfv.errors import InputError
from torchfv.runtime import State

LoadFunction = Callable[[torch.Tensor], torch.Tensor]

_DENSE = 2**20
"""The entries of a lookup table (8 MB) past which the cells that exist are numbered afresh."""

_INDICES = pg.GAP, pg.HOLD
"""A score is computed between jumps, when these rows hold nothing of use."""


@dataclass(frozen=True, eq=False)
class Table:
    """A value for each of some cells of a grid, and the least of those values for all other cells.

    A state's cell is `floor(state[counters] / widths)`. Beyond the listed range it counts as at the edge.
    """

    counters: Ints  # [axis]
    widths: Floats  # [axis]
    cells: Ints  # [axis, cell]
    values: Floats  # [cell]


@dataclass(frozen=True, eq=False)
class Score:
    """A `load`, which is the weights of the counters, a user's function or a table."""

    load: Floats | LoadFunction | Table
    landmarks: Floats | None = None
    """`[counter, state]`: some states on the way up, if any are known."""

    def __call__(self, states: Floats) -> Floats:
        """`[particle]`, for `states` `[counter, particle]`."""
        if callable(self.load):
            return call_load(self.load, torch.from_numpy(states)).numpy()
        if not isinstance(self.load, Table):
            return self.load @ states
        work = np.vstack([np.ones((pg.STATE, states.shape[1])), states])
        Interpreter(self.code, torch.device("cpu"))(torch.from_numpy(work).unbind())
        return work[pg.SCORE]

    @cached_property
    def code(self) -> pg.Code:
        """Code that fills SCORE. If the load is a function there is none, and the backend must call it."""
        writer = pg.Writer(pg.STATE)
        if isinstance(self.load, Table):
            _look_up(writer, self.load)
        elif not callable(self.load):
            writer.combine(pg.SCORE, enumerate(self.load, pg.STATE))
        return writer.code()

    def state(self) -> State:
        """As plain data, less any function of the user's."""
        load = vars(self.load) if isinstance(self.load, Table) else None if callable(self.load) else self.load
        return {"load": load, "landmarks": self.landmarks}

    @classmethod
    def from_state(cls, state: State, function: LoadFunction | None) -> Score:
        """The inverse of `state`, given that function."""
        load = Table(**state["load"]) if isinstance(state["load"], dict) else state["load"]
        return cls(function if function and load is None else load, state["landmarks"])


def score_code(score: Score | None) -> pg.Code:
    """The code of a score; without one, code that does nothing."""
    return pg.Writer(pg.STATE).code() if score is None else score.code


def _look_up(writer: pg.Writer, table: Table) -> None:
    """Number the cells axis by axis, as digits. When the numbers grow large, keep only those that occur."""
    row, numbers, size, lead = pg.ONE, np.zeros(len(table.values), np.int64), 1, 1
    for counter, width, cells in zip(table.counters, table.widths, table.cells, strict=True):
        low, span = int(cells.min()), int(np.ptp(cells)) + 1
        if size * span > _DENSE and size > 1:
            present, numbers = np.unique(numbers, return_inverse=True)
            renumbered = np.full(size, float(len(present)))
            renumbered[present] = np.arange(len(present))
            writer.emit(pg.LOOK_UP, _other(row), row, p=writer.store(renumbered) - lead)
            row, size, lead = _other(row), len(present) + 1, 0
        source = pg.STATE + int(counter)
        if width != 1:
            writer.combine(pg.SCRATCH, [(source, 1 / width)])
            source = pg.SCRATCH
        writer.emit(pg.CELL, _other(row), source, row, span, low)
        row, numbers, size, lead = _other(row), numbers * span + cells - low, size * span, lead * span
    values = np.full(size, table.values.min())
    np.maximum.at(values, numbers, table.values)
    writer.emit(pg.LOOK_UP, pg.SCORE, row, p=writer.store(values) - lead)


def _other(row: int) -> int:
    return _INDICES[row == _INDICES[0]]


def on_device(function: LoadFunction, device: str) -> LoadFunction:
    """A user's score that always gets its states on `device`, from the engine and from the scout alike.

    A module is copied, in evaluation mode: with dropout or batch norm it would be no function of one state.
    """
    if isinstance(function, torch.nn.Module) and any(part.training for part in function.modules()):
        function = copy.deepcopy(function).eval()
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
