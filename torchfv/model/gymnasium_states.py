"""Reads and sets the states of Gymnasium's classic-control, toy-text and MuJoCo tasks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchfv.arrays import Floats

_HAND = 22
"""No hand of blackjack has more cards than this."""


def is_known(kind: type) -> bool:
    """Whether this very class has accessors here."""
    return kind.__module__.startswith("gymnasium.") and kind.__name__ in _KNOWN


def accessors(env: Any) -> tuple[Callable[[Any], Any], Callable[[Any, Floats], None]]:
    """The functions that get and set what an unwrapped `env` inherits from a known class, if anything."""
    known = (_KNOWN[kind.__name__] for kind in type(env).__mro__ if is_known(kind))
    return next(known, (lambda _: (), lambda *_: None))


def grid_of(env: Any) -> dict[str, int] | None:
    """The sides of the grid whose cells the observation numbers, if the task says that it has one."""
    core, cells = env.unwrapped, getattr(env.observation_space, "n", 0)
    taxi = (5, 5, 5, 4) if type(core).__name__ == "TaxiEnv" else None
    for sides in (taxi, (getattr(core, "nrow", 0), getattr(core, "ncol", 0)), getattr(core, "shape", None)):
        if (
            isinstance(sides, tuple)
            and len(sides) in (2, 4)
            and cells
            and np.array_equal(np.prod(sides), cells)
        ):
            return dict(zip(("row", "column", "passenger", "destination"), sides, strict=False))
    return None


def _parts_of_mujoco(env: Any) -> tuple[Floats, ...]:
    """Its state, and then the positions that tasks read before a step, which lag behind that state."""
    data = env.data
    return (
        data.qpos,
        data.qvel,
        data.act,
        data.qacc_warmstart,
        data.mocap_pos,
        data.mocap_quat,
        data.xpos,
        data.xipos,
    )


def _set_mujoco(env: Any, state: Floats) -> None:
    import mujoco

    parts = _parts_of_mujoco(env)
    env.data.time, rows = state[0], np.split(state[1:], np.cumsum([part.size for part in parts[:-1]]))
    for again in (False, True):
        for part, row in zip(parts, rows, strict=True):
            part[...] = row.reshape(part.shape)
        if not again:
            mujoco.mj_forward(env.model, env.data)


def _set_physics(env: Any, state: Floats) -> None:
    env.state = state


def _set_cart_pole(env: Any, state: Floats) -> None:
    env.state, env.steps_beyond_terminated = state, None


def _set_cell(env: Any, state: Floats) -> None:
    env.s = int(state[0])


def _set_taxi(env: Any, state: Floats) -> None:
    env.s, env.fickle_step = int(state[0]), bool(state[1])


def _get_hands(env: Any) -> list[int]:
    return [*env.dealer, *env.player, *[0] * (_HAND - len(env.player))]


def _set_hands(env: Any, state: Floats) -> None:
    first, second, *cards = (int(card) for card in state if card)
    env.dealer, env.player = [first, second], cards


_PHYSICS = (lambda env: env.state, _set_physics)
_CELL = (lambda env: env.s, _set_cell)
_KNOWN = {
    "AcrobotEnv": _PHYSICS,
    "BlackjackEnv": (_get_hands, _set_hands),
    "CartPoleEnv": (lambda env: env.state, _set_cart_pole),
    "CliffWalkingEnv": _CELL,
    "Continuous_MountainCarEnv": _PHYSICS,
    "FrozenLakeEnv": _CELL,
    "MountainCarEnv": _PHYSICS,
    "MujocoEnv": (lambda env: (env.data.time, *_parts_of_mujoco(env)), _set_mujoco),
    "PendulumEnv": _PHYSICS,
    "TaxiEnv": (lambda env: (env.s, getattr(env, "fickle_step", False)), _set_taxi),
}
