"""Gymnasium's observations and actions as rows of numbers, and back."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torchfv.arrays import Floats
from torchfv.errors import InputError

_MOST_COMBINATIONS = 1024
"""Of an action's parts. Each is a column of the policy, and the learner tries them all in every state."""


class Actions:
    """The actions of `env`: a `Box` flattened, or else every combination of whole numbers, in order.

    Attributes:
        bounds: `[2, action]`, of a `Box`.
        count: of any other space.
    """

    def __init__(self, env: Any) -> None:
        from gymnasium import spaces

        self._space = space = env.action_space
        if not isinstance(space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
            raise InputError(
                f"env: cannot take actions from {space!r:.60}; wrap it in a gymnasium.ActionWrapper that "
                "offers a Box or a Discrete"
            )
        self.bounds: Floats | None = None
        self._first, last = np.array(corners(space))
        if isinstance(space, spaces.Box) and space.dtype.kind == "f":
            # `ClipAction` claims to take any number, and the bounds are those of what it wraps.
            while type(env).__name__ != "ClipAction" and env is not env.unwrapped:
                env = env.env
            clipped = env is not env.unwrapped and env.action_space == space
            self.bounds, self.count = np.array(corners(env.env.action_space if clipped else space)), 0
            return
        self._sides = (last - self._first + 1).astype(int).tolist()
        self.count, self._plain = math.prod(self._sides), isinstance(space, spaces.Discrete)
        if self.count > _MOST_COMBINATIONS and not self._plain:
            raise InputError(f"env: {space!r:.60} has over {_MOST_COMBINATIONS:,} actions; offer fewer")

    def for_env(self, action: Any) -> Any:
        """What `env.step` takes, given a number or a row."""
        if self.bounds is None:
            if self._plain:
                return action + int(self._first[0])
            action = self._first + np.unravel_index(action, self._sides)
        return np.array(action, self._space.dtype).reshape(self._space.shape)

    def numbers(self, actions: np.ndarray) -> np.ndarray:
        """The inverse of `for_env`, for a batch of actions that are not continuous."""
        return np.ravel_multi_index(
            (actions.reshape(len(actions), -1) - self._first).astype(int).T, self._sides
        )

    def some(self, seed: int, mask: list[float] | Floats) -> Any:
        """A random action, from those that any `mask` allows."""
        rng = np.random.default_rng([seed, 1])
        if self.bounds is not None:
            return rng.uniform(*np.nan_to_num(self.bounds, posinf=1.0, neginf=-1.0))
        return int(rng.choice(np.flatnonzero(mask) if len(mask) else self.count))


def unflat(space: Any, rows: Floats) -> Any:
    """The inverse of `flat`, for a batch of observations."""
    from gymnasium import spaces

    if not isinstance(space, spaces.Dict):
        return rows.reshape(-1, *space.shape).astype(space.dtype)
    keys = sorted(space.keys())
    parts = np.split(rows, np.cumsum([len(corners(space[key])[0]) for key in keys])[:-1], axis=1)
    return {key: unflat(space[key], part) for key, part in zip(keys, parts, strict=True)}


def flat(value: Any) -> list[float]:
    """All the numbers in `value`, with the parts of a dict in the order of their names."""
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    if isinstance(value, dict):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, tuple | list):
        return [number for part in value for number in flat(part)]
    return [float(value)]


def corners(space: Any) -> tuple[list[float], list[float]]:
    """The least and the greatest observation, flattened."""
    from gymnasium import spaces

    if isinstance(space, spaces.Box):
        return flat(space.low.astype(float)), flat(space.high.astype(float))
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        counts = space.n if isinstance(space, spaces.Discrete) else space.nvec
        return flat(space.start), flat(space.start + counts - 1)
    if isinstance(space, spaces.MultiBinary):
        return flat(np.zeros(space.shape)), flat(np.ones(space.shape))
    if isinstance(space, spaces.Tuple | spaces.Dict):
        parts = space if isinstance(space, spaces.Tuple) else [space[key] for key in sorted(space.keys())]
        lowers, uppers = zip(*map(corners, parts), strict=True)
        return flat(lowers), flat(uppers)
    raise InputError(f"env: observations must be a fixed number of numbers, got {space!r:.60}")
