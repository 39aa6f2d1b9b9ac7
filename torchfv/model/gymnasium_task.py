"""A Gymnasium environment as a simulator."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from torchfv.arrays import Floats
from torchfv.errors import InputError, check_integer
from torchfv.imports import locate
from torchfv.model.gymnasium_layers import ADVICE, Layers, NotCopyable
from torchfv.model.gymnasium_spaces import Actions, corners, flat
from torchfv.model.gymnasium_states import accessors, grid_of

if TYPE_CHECKING:
    from torch import Generator, Tensor

DEFAULT_TIME_LIMIT, _LONGEST_OWN_LIMIT = 1000, 10_000
"""For tasks that have none: an episode must end even under a policy that goes round in circles. A limit that
a task keeps for itself is looked for up to the second, which takes a second or so."""
_TRIAL_STEPS = 256
"""Enough to end an episode of most small tasks, in some milliseconds."""
_TOLERANCE = 0.02
"""The mean error of a replayed step, in deviations of the trial. It allows for a solver's warm start."""
_TRUNCATED, _TERMINATED = 1, 2


class GymnasiumTask:
    """A task whose cost rate is minus the mean return of an episode.

    A particle's state holds the observation, any action mask, what the environment and its wrappers
    remember, and the steps that the episode has taken. A policy sees only the observation: a `Box`
    flattened, and a `Discrete` as its number.

    Args:
        id: a `gymnasium.Env`, or the name under which one is registered.
        get_state: a function, or its import path, from the unwrapped environment to its state as a fixed
            number of numbers. A task that keeps its state in plain Python attributes needs none.
        set_state: likewise, a function of the unwrapped environment and such a state, which restores it.
        time_limit: the steps after which an episode is cut off; by default the task's own, or else 1,000.
        targets: likewise, a function from observations `[batch, observation]` to a dict from names to bool
            tensors `[batch]`, or to one such tensor. `reach` finds the chance of each in an episode.
        score: likewise, a function from observations to `[batch]`, which grows as the targets come nearer.
        options: with a name, the keyword arguments of `gymnasium.make`.

    Attributes:
        copy_refusal: why its states cannot be copied, if so. It then runs only one episode at a time.
    """

    episodic = rewards = True

    def __init__(
        self,
        id: Any,
        get_state: Callable[[Any], ArrayLike] | str | None = None,
        set_state: Callable[[Any, Floats], None] | str | None = None,
        time_limit: int | None = None,
        *,
        targets: Callable[[Tensor], Any] | str | None = None,
        score: Callable[[Tensor], Tensor] | str | None = None,
        **options: Any,
    ) -> None:
        self.env = _environment(id, options)
        self._actions, self.observed_grid = Actions(self.env), grid_of(self.env)
        if self._actions.count:
            self.num_actions = self._actions.count
        else:
            self.action_bounds = self._actions.bounds
        lower, upper = corners(self.env.observation_space)
        self._width, self._masked = len(lower), 0
        self.bounds = (lower, upper) if np.abs([lower, upper]).max() < 1e30 else None
        if targets is not None:
            find = _function("targets", targets)
            self.targets = lambda states: _named(find(self.observe(states)))
        if score is not None:
            rate = _function("score", score)
            self.score = lambda states: rate(self.observe(states))
        self._given, self._mask_of = bool(get_state or set_state), _mask_reader(self.env)
        self._get, self._set = accessors(self.env.unwrapped)
        if self._given:
            self._get, self._set = _function("get_state", get_state), _function("set_state", set_state)
        chosen = None if time_limit is None else check_integer("time_limit", time_limit, 1)
        self._layers = Layers(self.env, with_core=not self._given)
        limits = [timer._max_episode_steps for timer in self._layers.timers]
        self._endings: list[list[float]] = []
        """The last observations of the episodes that a batch of steps has ended."""
        self.copy_refusal: str | None = None
        try:
            self._prepare(chosen, limits)
        except NotCopyable as refusal:
            if chosen and chosen > min(limits, default=chosen):
                raise InputError(
                    "time_limit: this task cannot be copied; give the limit to gymnasium.make"
                ) from None
            self.copy_refusal = f"{refusal}. As it is, only estimate and reach serve it, by plain episodes"
            self._layers, self._get, self._last = Layers(None), lambda _: (), list[float]()
            self._prepare(chosen or min(limits, default=None), [])

    def initial_state(self) -> Tensor:
        import torch

        return torch.tensor(self._initial)

    def observe(self, states: Tensor) -> Tensor:
        return states[:, : self._width]

    def step(self, states: Tensor, actions: Tensor, generator: Generator) -> tuple[Tensor, ...]:
        return self.last_step(states, actions, generator)[:3]

    def last_step(self, states: Tensor, actions: Tensor, generator: Generator) -> tuple[Tensor, ...]:
        """`step`; then its states with the observations before any reset, and whether each terminated."""
        import torch

        if self.copy_refusal and len(states) > 1:
            raise InputError(self.copy_refusal)
        seed = torch.randint(2**62, (), generator=generator, device=generator.device).item()
        self._endings.clear()
        with self._core_restored(), self._layers.borrowed(), self._layers.watched(len(states)):
            self.env.unwrapped.np_random = np.random.default_rng(int(seed))
            step = self._step_in_place if self.copy_refusal else self._step
            rows = list(map(step, states.cpu().numpy(), actions.tolist()))
        try:
            table = states.new_tensor(np.array(rows, float).reshape(len(states), states.shape[1] + 2))
        except ValueError:
            raise InputError("get_state: must return as many numbers in every state") from None
        last, ended = table[:, :-2].clone(), table[:, -1] > 0
        last[ended, : self._width] = states.new_tensor(self._endings).view(-1, self._width)
        return table[:, :-2], -table[:, -2], ended.to(states), last, table[:, -1] == _TERMINATED

    def _prepare(self, chosen: int | None, limits: list[int]) -> None:
        """Find what a particle must carry, the time limit and the initial state."""
        layers = self._layers
        with self._core_restored():
            if not layers.understood:
                layers.survey(self._trial, chosen or min(limits, default=DEFAULT_TIME_LIMIT))
            with layers.borrowed():
                own = min((timer._max_episode_steps for timer in layers.timers), default=None)
                unknown = not (chosen or limits or (layers.understood and not self.copy_refusal))
                others = [self._own_limit()] if unknown else limits
                self.time_limit = chosen or own or max([DEFAULT_TIME_LIMIT, *others])
                seen, info = self.env.reset(seed=0)
                self._masked = len(self._mask(seen, info))
                self._initial: Floats = np.array(self._state(seen, info, 0))
                if not layers.understood:
                    self._check_replay()
        if self._masked:
            self.action_mask = lambda states: states[:, self._width : self._width + self._masked] > 0

    def _step(self, state: Floats, action: Any) -> list[float]:
        """The next state, the reward, and how the episode has ended, if it has."""
        self._restore(state)
        return self._go_on(state[-1] + 1, action)

    def _step_in_place(self, state: Floats, action: Any) -> list[float]:
        """Only the state in which the environment stands can go on. Any other can only end its episode."""
        if state.tolist() == self._last[:-2]:
            self._last = self._go_on(state[-1] + 1, action)
        elif state[-1] + 1 >= self.time_limit:
            self._endings.append(state[: self._width].tolist())
            self._last = [*self._state(*self.env.reset()), 0.0, _TRUNCATED]
        else:
            raise InputError(self.copy_refusal)
        return self._last

    def _restore(self, state: Floats) -> None:
        cut = -1 - self._layers.size
        self._set(self.env.unwrapped, state[self._width + self._masked : cut].copy())
        self._layers.set(state[cut:-1])
        for timer in self._layers.timers:
            timer._elapsed_steps, timer._max_episode_steps = int(state[-1]), self.time_limit

    def _go_on(self, steps: float, action: Any) -> list[float]:
        observation, reward, terminated, truncated, info = self.env.step(self._actions.for_env(action))
        for timer in self._layers.timers:
            if timer._elapsed_steps != steps:
                raise InputError("env: a wrapper repeats steps only now and then; put TimeLimit outside it")
        ending = _TERMINATED if terminated else _TRUNCATED * bool(truncated or steps >= self.time_limit)
        if ending:
            self._endings.append(flat(observation))
            (observation, info), steps = self.env.reset(), 0
        return [*self._state(observation, info, steps), float(reward), ending]

    def _state(self, observation: Any, info: dict[str, Any], steps: float = 0) -> list[float]:
        mask = self._masked and (self._mask(observation, info) or [1.0] * self._masked)
        try:
            shown = [*flat(observation), *(mask or ()), *flat(self._get(self.env.unwrapped))]
        except (TypeError, ValueError) as error:
            raise InputError(f"get_state: must return numbers ({error})") from error
        return [*shown, *self._layers.get(), float(steps)]

    def _mask(self, observation: Any, info: dict[str, Any]) -> list[float]:
        """Empty if there is none, or none that fits the actions as the wrappers offer them."""
        mask = self._mask_of(observation, info)
        mask = [] if mask is None else flat(mask)
        return mask if len(mask) == self._actions.count and any(mask) else []

    @contextmanager
    def _core_restored(self) -> Iterator[None]:
        """Give the environment its generator back, and what accessors reach outside Python's attributes."""
        core, state = self.env.unwrapped, None
        generator = core._np_random, core._np_random_seed
        if not self.copy_refusal:
            with suppress(Exception):  # It may never have been reset.
                state = np.array(flat(self._get(core)))
        attributes = dict(vars(core))
        try:
            yield
        finally:
            core._np_random, core._np_random_seed = generator
            if state is not None:
                self._set(core, state)
                if not self._given:
                    core.__dict__ = attributes

    def _wander(self, steps: int, stops: bool) -> Iterator[tuple[int, bool, bool]]:
        """Act at random from a reset. Yield the episode's steps so far, `terminated` and `truncated`."""
        mask = self._mask(*self.env.reset(seed=0))
        yield (taken := 0), False, False
        for seed in range(steps):
            seen, _, terminated, truncated, info = self.env.step(
                self._actions.for_env(self._actions.some(seed, mask))
            )
            mask = self._mask(seen, info)
            yield (taken := taken + 1), terminated, truncated
            if stops and (terminated or truncated):
                mask = self._mask(*self.env.reset())
                yield (taken := 0), False, False

    def _trial(self) -> Iterator[int]:
        return (steps for steps, _, _ in self._wander(_TRIAL_STEPS, stops=True))

    def _own_limit(self) -> int:
        """The step at which a task with no `TimeLimit` truncates an episode, or else first terminates it."""
        first = 0
        with suppress(Exception), warnings.catch_warnings(action="ignore"):  # It may mind going on so long.
            for steps, terminated, truncated in self._wander(_LONGEST_OWN_LIMIT, stops=False):
                if truncated:
                    return steps
                first = first or steps * bool(terminated)
        return first

    def _check_replay(self) -> None:
        """Each step of an unbroken run must come out the same when it is made again from a particle."""
        core = self.env.unwrapped

        def action(at: int, row: list[float] | Floats) -> Any:
            return self._actions.some(at, row[self._width : self._width + self._masked])

        def unbroken() -> Floats:
            self._restore(self._initial)
            core.np_random = np.random.default_rng(0)  # A seed for `reset` might reach other generators too.
            rows = [[*self._state(*self.env.reset()), 0.0, 0.0]]
            for seed in range(_TRIAL_STEPS):
                core.np_random = np.random.default_rng(seed)
                rows.append(self._go_on(rows[-1][-3] + 1, action(seed, rows[-1])))
            if len({len(row) for row in rows}) > 1:
                raise InputError("get_state: must return as many numbers in every state")
            return np.array(rows)

        def differ(one: Floats, other: Floats) -> bool:
            shown = np.r_[: len(self._initial) - self._layers.size - 1, -2, -1]
            slack = _TOLERANCE * one.std(0) + 1e-6 * (1 + np.abs(one).mean(0))
            return bool((np.abs(one - other).mean(0) > slack)[shown].any())

        run = unbroken()
        replay = run.copy()
        for at in np.random.default_rng(0).permutation(_TRIAL_STEPS).tolist():
            core.np_random = np.random.default_rng(at)
            replay[at + 1] = self._step(run[at, :-2], action(at, run[at]))
        if not differ(run, replay):
            return
        if differ(run, unbroken()):  # It has randomness of its own, so a replay proves nothing.
            if self._given or flat(self._get(core)):
                return
            raise NotCopyable(f"env: must draw all its randomness from np_random; or else {ADVICE}")
        cause = f"env: particles are copied, and a copy of {type(core).__name__} steps otherwise"
        if self._given:
            raise InputError(f"{cause}; get_state and set_state must cover all that changes")
        raise NotCopyable(f"{cause}; {ADVICE}")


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


def _function(key: str, given: Any) -> Callable[..., Any]:
    return given if callable(given) else locate(key, given)


def _named(found: Any) -> Any:
    return found if isinstance(found, dict) else {"target": found}


def _mask_reader(env: Any) -> Callable[[Any, dict[str, Any]], Any]:
    """Masks come from a method, as Stable-Baselines3 has it, or in the info or the observation."""
    with suppress(AttributeError):
        if callable(method := env.get_wrapper_attr("action_masks")):
            return lambda *_: method()
    return lambda seen, info: info.get(
        "action_mask", seen.get("action_mask") if isinstance(seen, dict) else None
    )
