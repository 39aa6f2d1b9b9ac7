"""Finite Markov chains with rewards, in discrete time."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csgraph, csr_array

from torchfv.arrays import Bools, Floats
from torchfv.errors import InputError, check_integer, check_number
from torchfv.model.readers.chain_file import MAX_STATES, read_arrays

if TYPE_CHECKING:
    from torch import Tensor

ROW_SUM_TOLERANCE = 1e-6
"""Admits matrices that were saved in single precision."""


class MarkovChain:
    """A chain on the states 0 to S - 1, and the sum of rewards whose expectation is wanted.

    A state that it never leaves and in which it earns nothing is terminal. Without a discount, a horizon or
    `average`, every state must lead to a terminal one.

    Args:
        transitions: `[S, S]` probabilities, or a torch function that computes them from `parameters`.
        rewards: `[S, S]`, earned on the step from the row's state to the column's.
        discount: the factor by which each step shrinks all later rewards.
        rare: `[S]`, true for the states that are entered by a rare event.
        parameters: a number or a vector, with respect to which the values are differentiated.
        horizon: the number of steps after which the chain stops.
        average: ask for the long-run reward per step, and for values relative to that of state 0.
        final_rewards: `[S]`, earned in the state where the chain ends or meets its horizon.
        coordinates: `[S, coordinate]`, what features see of each state; by default its number.
    """

    def __init__(
        self,
        transitions: ArrayLike | Callable[[Tensor], Tensor],
        rewards: ArrayLike,
        discount: float = 1.0,
        rare: ArrayLike | None = None,
        *,
        parameters: ArrayLike | None = None,
        horizon: int | None = None,
        average: bool = False,
        final_rewards: ArrayLike | None = None,
        coordinates: ArrayLike | None = None,
    ) -> None:
        self.discount = check_number("discount", discount, 0, 1)
        self.horizon = None if horizon is None else check_integer("horizon", horizon, 1)
        self.average = average
        if callable(transitions) != (parameters is not None):
            raise InputError("parameters: give them if, and only if, transitions is a function of them")
        self.parameters = None if parameters is None else _numbers("parameters", parameters)
        matrix, slopes = (
            _differentiate(transitions, self.parameters) if callable(transitions) else (transitions, [])
        )
        self.transitions = _stochastic(matrix)
        self.size = size = len(self.transitions)
        self.derivatives: list[csr_array] = slopes
        """For each parameter, the derivative of `transitions`."""
        self.rewards = _numbers("rewards", rewards, (size, size))
        self.rare = None if rare is None else _mask(rare, size)
        self.final_rewards = (
            np.zeros(size) if final_rewards is None else _numbers("final_rewards", final_rewards, (size,))
        )
        self.coordinates = _coordinates(np.arange(size) if coordinates is None else coordinates, size)
        self._check_problem()

    @classmethod
    def from_file(
        cls,
        file: str | os.PathLike[str],
        discount: float = 1.0,
        horizon: int | None = None,
        average: bool = False,
    ) -> MarkovChain:
        """Read an .npz with `transitions`, `rewards` and any of `rare`, `final_rewards`, `coordinates`."""
        if not isinstance(file, str | os.PathLike):
            raise InputError(f"file: must be the path of an .npz file, got {file!r:.60}")
        try:
            return cls(**read_arrays(file), discount=discount, horizon=horizon, average=average)
        except InputError as error:
            raise InputError(f"{file}: {error}") from error

    @cached_property
    def terminal(self) -> Bools:
        """`[S]`: the states in which the chain has ended. The average reward knows no end."""
        stays = (np.count_nonzero(self.transitions, axis=1) == 1) & (self.transitions.diagonal() > 0)
        return stays & (self.rewards.diagonal() == 0) & (not self.average)

    @cached_property
    def recurrent(self) -> Bools:
        """`[S]`: the states to which the chain is sure to return."""
        source, target = np.nonzero(self.transitions)
        classes = self._classes
        return ~np.isin(classes, classes[source[classes[source] != classes[target]]])

    @cached_property
    def _classes(self) -> np.ndarray:
        return csgraph.connected_components(csr_array(self.transitions), connection="strong")[1]

    def _check_problem(self) -> None:
        if not isinstance(self.average, bool):
            raise InputError(f"average: must be true or false, got {self.average!r:.60}")
        if self.average:
            if self.discount < 1 or self.horizon or self.final_rewards.any():
                raise InputError("average: needs a discount of 1, no horizon and no final rewards")
            if (count := len(set(self._classes[self.recurrent]))) > 1:
                raise InputError(
                    f"average: depends on the start, because the chain has {count} closed classes"
                )
        elif (
            self.discount == 1 and self.horizon is None and (endless := self.recurrent & ~self.terminal).any()
        ):
            raise InputError(
                f"discount: is 1, but from state {endless.argmax()} the chain never ends (it reaches no "
                "absorbing state of zero reward); set a discount below 1, a horizon, or average"
            )


def gamblers_ruin(size: int = 20, win_probability: float = 0.51) -> MarkovChain:
    """Bets of one until the fortune is 0 or `size` (Munos 2006, 2.6).

    The value of a fortune is the probability of ruin, and the parameter is the probability of winning a bet.
    """
    size = check_integer("size", size, 2, MAX_STATES - 1)
    win_probability = check_number("win_probability", win_probability, 0, 1, strict=True)

    def transitions(win: Tensor) -> Tensor:
        matrix = win.new_zeros(size + 1, size + 1)
        matrix[0, 0] = matrix[size, size] = 1
        matrix[range(1, size), range(2, size + 1)] = win
        matrix[range(1, size), range(size - 1)] = 1 - win
        return matrix

    ruined = np.arange(size + 1) == 0
    rewards = np.zeros((size + 1, size + 1))
    return MarkovChain(transitions, rewards, parameters=win_probability, final_rewards=ruined)


def require_chain(system: object, critic: str) -> MarkovChain:
    """Return `system`, for a `critic` that needs to know the transitions."""
    if not isinstance(system, MarkovChain):
        raise InputError(
            f"critic: {critic} evaluates only a MarkovChain, whose one-step expectations are known, not a "
            f"{type(system).__name__}; use reasa or td on a rare-event simulator, and estimate on a network"
        )
    return system


def _numbers(key: str, values: Any, shape: tuple[int, ...] | None = None) -> Floats:
    try:
        array = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
    except ValueError as error:
        raise InputError(f"{key}: rows must have equal lengths") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{key}: must hold real numbers, got {array.dtype}")
    if shape is not None and array.shape != shape:
        raise InputError(
            f"{key}: must have shape {list(shape)} to match transitions, got {list(array.shape)}"
        )
    if not np.isfinite(array).all():
        raise InputError(f"{key}: must be finite, got {array[~np.isfinite(array)][0]}")
    return array.astype(float)


def _stochastic(transitions: Any) -> Floats:
    matrix = _numbers("transitions", transitions)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"transitions: must be a square matrix, got shape {list(matrix.shape)}")
    if len(matrix) > MAX_STATES:
        raise InputError(f"transitions: has {len(matrix):,} states, and the limit is {MAX_STATES:,}")
    if (matrix < 0).any():
        row, column = np.argwhere(matrix < 0)[0]
        raise InputError(f"transitions: not stochastic, entry [{row}, {column}] is negative")
    sums = matrix.sum(1)
    if (wrong := abs(sums - 1) > ROW_SUM_TOLERANCE).any():
        raise InputError(
            f"transitions: not stochastic, row {wrong.argmax()} sums to {sums[wrong][0]:.9g}, not 1"
        )
    return matrix / sums[:, None]


def _mask(rare: ArrayLike, size: int) -> Bools:
    mask = _numbers("rare", rare, (size,))
    if not np.isin(mask, (0, 1)).all():
        raise InputError("rare: must hold true or false for each state")
    return mask == 1


def _coordinates(coordinates: ArrayLike, size: int) -> Floats:
    array = _numbers("coordinates", coordinates)
    if array.ndim not in (1, 2) or len(array) != size or not array.size:
        raise InputError(f"coordinates: must have shape [{size}, coordinate], got {list(array.shape)}")
    return array.reshape(size, -1)


def _differentiate(function: Callable[[Tensor], Tensor], parameters: Any) -> tuple[Floats, list[csr_array]]:
    """Return the transitions and their derivatives, at the cost of one backward pass a parameter."""
    import torch

    if parameters.ndim > 1 or not parameters.size:
        raise InputError(f"parameters: must be a number or a vector, got shape {list(parameters.shape)}")
    with torch.enable_grad():
        point = torch.tensor(parameters, requires_grad=True)
        matrix = function(point)
        if not isinstance(matrix, torch.Tensor) or not matrix.requires_grad:
            raise InputError("transitions: must compute a tensor from the parameters by torch operations")
        transitions = _numbers("transitions", matrix)
        # The gradient of <probe, matrix> is linear in the probe, and its own gradient is a Jacobian column.
        probe = torch.zeros_like(matrix, requires_grad=True)
        (pulled,) = torch.autograd.grad((matrix * probe).sum(), point, create_graph=True)
        columns = (torch.autograd.grad(entry, probe, retain_graph=True)[0] for entry in pulled.reshape(-1))
        slopes = [
            csr_array(np.atleast_2d(_numbers("derivative of transitions", column))) for column in columns
        ]
    for index, slope in enumerate(slopes):
        if (abs(slope.sum(1)) > ROW_SUM_TOLERANCE * (1 + abs(slope).sum(1))).any():
            raise InputError(f"transitions: not stochastic once parameter {index} moves; rows must sum to 1")
    return transitions, slopes
