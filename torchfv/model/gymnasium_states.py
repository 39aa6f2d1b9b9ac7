"""Reads and sets the states of Gymnasium's classic-control and toy-text tasks."""

from collections.abc import Callable
from typing import Any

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
    "PendulumEnv": _PHYSICS,
    "TaxiEnv": (lambda env: (env.s, getattr(env, "fickle_step", False)), _set_taxi),
}
