"""A Gymnasium environment as a simulator."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from torchfv.arrays import Floats
from torchfv.errors import InputError, check_integer
from torchfv.imports import locate
from torchfv.model.gymnasium_layers import ADVICE, Layers
from torchfv.model.gymnasium_states import accessors

if TYPE_CHECKING:
    import torch

DEFAULT_TIME_LIMIT = 1000
"""For tasks that have none: an episode must end even under a policy that goes round in circles."""
_TRIAL_STEPS = 256
"""Enough to end an episode of most small tasks, in some milliseconds."""
_TOLERANCE = 0.02
"""The mean error of a replayed step, in deviations of the trial. It allows for a solver's warm start."""


class GymnasiumTask:
    """A task with discrete actions, whose cost rate is minus the mean return of an episode.

    A particle's state holds the observation, then what the environment and its wrappers remember, then the
    steps that the episode has taken. A policy sees only the observation: a `Box` flattened, and a `Discrete`
    as its number.

    Args:
        id: a `gymnasium.Env`, or the name under which one is registered.
        get_state: a function, or its import path, from the unwrapped environment to its state as a fixed
            number of numbers. A task that keeps its state in plain Python attributes needs none.
        set_state: likewise, a function of the unwrapped environment and such a state, which restores it.
        time_limit: the steps after which an episode is cut off; by default the task's own, or else 1,000.
        options: with a name, the keyword arguments of `gymnasium.make`.
    """

    episodic = rewards = True

    def __init__(
        self,
        id: Any,
        get_state: Callable[[Any], ArrayLike] | str | None = None,
        set_state: Callable[[Any, Floats], None] | str | None = None,
        time_limit: int | None = None,
        **options: Any,
    ) -> None:
        self.env = _environment(id, options)
        from gymnasium import spaces

        actions = self.env.action_space
        if not isinstance(actions, spaces.Discrete):
            raise InputError(
                f"env: needs Discrete actions, got {actions!r:.60}; wrap it in a gymnasium.ActionWrapper "
                "that maps a few numbered actions to these"
            )
        self.num_actions, self._first_action = int(actions.n), int(actions.start)
        self._given = bool(get_state or set_state)
        self._get, self._set = _accessors(self.env.unwrapped, get_state, set_state)
        lower, upper = _corners(self.env.observation_space)
        self._width = len(lower)
        self.bounds = (lower, upper) if np.abs([lower, upper]).max() < 1e30 else None
        self._layers = Layers(self.env, with_core=not self._given)
        chosen = None if time_limit is None else check_integer("time_limit", time_limit, 1)
        limits = [timer._max_episode_steps for timer in self._layers.timers]
        with self._core_restored():
            if not self._layers.understood:
                self._layers.survey(self._trial, chosen or min(limits, default=DEFAULT_TIME_LIMIT))
            own = (timer._max_episode_steps for timer in self._layers.timers)
            self.time_limit = chosen or min(own, default=max([DEFAULT_TIME_LIMIT, *limits]))
            with self._layers.borrowed():
                self._initial = np.array(self._state(self.env.reset(seed=0)[0], 0))
                if not self._layers.understood:
                    self._check_replay()

    def initial_state(self) -> torch.Tensor:
        import torch

        return torch.tensor(self._initial)

    def observe(self, states: torch.Tensor) -> torch.Tensor:
        return states[:, : self._width]

    def step(
        self, states: torch.Tensor, actions: torch.Tensor, generator: torch.Generator
    ) -> tuple[torch.Tensor, ...]:
        import torch

        if states.shape[1] != len(self._initial):
            raise InputError("env: the saved particles lack what its wrappers remember; start a new run")
        seed = torch.randint(2**62, (), generator=generator, device=generator.device).item()
        with self._core_restored(), self._layers.borrowed(), self._layers.watched(len(states)):
            self.env.unwrapped.np_random = np.random.default_rng(int(seed))
            pairs = zip(states.cpu().numpy(), actions.tolist(), strict=True)
            rows = [self._step(state, action) for state, action in pairs]
        try:
            table = torch.from_numpy(np.array(rows, float).reshape(len(states), states.shape[1] + 2))
        except ValueError:
            raise InputError("get_state: must return as many numbers in every state") from None
        table = table.to(states)
        return table[:, :-2], -table[:, -2], table[:, -1]

    def _step(self, state: Floats, action: int) -> list[float]:
        """The next state, the reward, and whether the episode has ended."""
        self._restore(state)
        return self._go_on(state[-1] + 1, action)

    def _restore(self, state: Floats) -> None:
        cut = -1 - self._layers.size
        self._set(self.env.unwrapped, state[self._width : cut].copy())
        self._layers.set(state[cut:-1])
        for timer in self._layers.timers:
            timer._elapsed_steps, timer._max_episode_steps = int(state[-1]), self.time_limit

    def _go_on(self, steps: float, action: int) -> list[float]:
        observation, reward, terminated, truncated, _ = self.env.step(action + self._first_action)
        for timer in self._layers.timers:
            if timer._elapsed_steps != steps:
                raise InputError("env: a wrapper repeats steps only now and then; put TimeLimit outside it")
        ended = terminated or truncated or steps >= self.time_limit
        following = self._state(self.env.reset()[0], 0) if ended else self._state(observation, steps)
        return [*following, float(reward), ended]

    def _state(self, observation: Any, steps: float) -> list[float]:
        try:
            shown = [*_flat(observation), *_flat(self._get(self.env.unwrapped))]
        except (TypeError, ValueError) as error:
            raise InputError(f"get_state: must return numbers ({error})") from error
        return [*shown, *self._layers.get(), float(steps)]

    @contextmanager
    def _core_restored(self) -> Iterator[None]:
        """Give an environment with the user's accessors its state and its generator back."""
        core, state = self.env.unwrapped, None
        generator = core._np_random, core._np_random_seed
        if self._given:
            with suppress(Exception):  # It may never have been reset.
                state = np.array(_flat(self._get(core)))
        try:
            yield
        finally:
            core._np_random, core._np_random_seed = generator
            if state is not None:
                self._set(core, state)

    def _actions(self) -> list[int]:
        return np.random.default_rng(0).integers(self.num_actions, size=_TRIAL_STEPS).tolist()

    def _trial(self) -> Iterator[int]:
        """Act at random from a reset, and yield the steps that the episode has taken."""
        self.env.reset(seed=0)
        yield (steps := 0)
        for action in self._actions():
            ended = any(self.env.step(action + self._first_action)[2:4])
            yield (steps := steps + 1)
            if ended:
                self.env.reset()
                yield (steps := 0)

    def _check_replay(self) -> None:
        """Each step of an unbroken run must come out the same when it is made again from a particle."""
        core, actions = self.env.unwrapped, self._actions()

        def unbroken() -> Floats:
            self._restore(self._initial)
            core.np_random = np.random.default_rng(0)  # A seed for `reset` might reach other generators too.
            rows = [[*self._state(self.env.reset()[0], 0), 0.0, 0.0]]
            for seed, action in enumerate(actions):
                core.np_random = np.random.default_rng(seed)
                rows.append(self._go_on(rows[-1][-3] + 1, action))
            if len({len(row) for row in rows}) > 1:
                raise InputError("get_state: must return as many numbers in every state")
            return np.array(rows)

        def differ(one: Floats, other: Floats) -> bool:
            shown = np.r_[: len(self._initial) - self._layers.size - 1, -2, -1]
            slack = _TOLERANCE * one.std(0) + 1e-6 * (1 + np.abs(one).mean(0))
            return bool((np.abs(one - other).mean(0) > slack)[shown].any())

        run = unbroken()
        replay = run.copy()
        for at in np.random.default_rng(0).permutation(len(actions)).tolist():
            core.np_random = np.random.default_rng(at)
            replay[at + 1] = self._step(run[at, :-2], actions[at])
        if not differ(run, replay):
            return
        if differ(run, unbroken()):  # It has randomness of its own, so a replay proves nothing.
            if self._given or _flat(self._get(core)):
                return
            raise InputError(f"env: must draw all its randomness from np_random; or else {ADVICE}")
        cure = "get_state and set_state must cover all that changes" if self._given else ADVICE
        raise InputError(
            f"env: particles are copied, and a copy of {type(core).__name__} steps otherwise; {cure}"
        )


def as_system(system: Any) -> Any:
    """Return a `gymnasium.Env` as a simulator, and anything else as it is."""
    gymnasium = sys.modules.get("gymnasium")
    return GymnasiumTask(system) if gymnasium and isinstance(system, gymnasium.Env) else system


def _environment(name: Any, options: dict[str, Any]) -> Any:
    try:
        import gymnasium
    except ImportError:
        raise InputError("env: Gymnasium is not installed; install torchfv[gym]") from None
    if isinstance(name, gymnasium.Env) and not options:
        return name
    if not isinstance(name, str):
        raise InputError(f"id: must be a task's name, or a gymnasium.Env without options, got {name!r:.60}")
    try:
        return gymnasium.make(name, disable_env_checker=True, **options)
    except (gymnasium.error.Error, ImportError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"id: cannot make {name}: {' '.join(str(error).split()):.200}") from error


def _accessors(env: Any, get_state: Any, set_state: Any) -> tuple[Callable[..., Any], ...]:
    given = {"get_state": get_state, "set_state": set_state}
    if any(given.values()):
        return tuple(value if callable(value) else locate(key, value) for key, value in given.items())
    return accessors(env)


def _flat(value: Any) -> list[float]:
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    if isinstance(value, dict):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, tuple | list):
        return [number for part in value for number in _flat(part)]
    return [float(value)]


def _corners(space: Any) -> tuple[list[float], list[float]]:
    """The least and the greatest observation, flattened."""
    from gymnasium import spaces

    if isinstance(space, spaces.Box):
        return _flat(space.low.astype(float)), _flat(space.high.astype(float))
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        counts = space.n if isinstance(space, spaces.Discrete) else space.nvec
        return _flat(space.start), _flat(space.start + counts - 1)
    if isinstance(space, spaces.MultiBinary):
        return _flat(np.zeros(space.shape)), _flat(np.ones(space.shape))
    if isinstance(space, spaces.Tuple | spaces.Dict):
        parts = space if isinstance(space, spaces.Tuple) else [space[key] for key in sorted(space.keys())]
        lowers, uppers = zip(*map(_corners, parts), strict=True)
        return _flat(lowers), _flat(uppers)
    raise InputError(f"env: observations must be a fixed number of numbers, got {space!r:.60}")
