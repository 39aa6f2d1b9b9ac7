"""What an environment and its wrappers remember beyond what the accessors read.

One environment serves all particles, so each must carry every attribute that changes. Such are those that a
method other than `__init__` assigns, and those that change in a short trial. The rest are watched.
"""

from __future__ import annotations

import dis
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from types import FunctionType
from typing import Any

from torchfv.arrays import Floats
from torchfv.errors import InputError
from torchfv.model.gymnasium_states import is_known
from torchfv.model.packing import Packer

ADVICE = (
    "give get_state(env) and set_state(env, state) to torchfv.envs.GymnasiumTask, or as env.get_state and "
    "env.set_state"
)
_BOOKKEEPERS = ("Monitor", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "TimeLimit")
"""The wrappers of Gymnasium and Stable-Baselines3 whose memory changes no observation and no reward."""
_MACHINERY = ("spec", "_cached_spec", "_saved_kwargs")
_SPARE = 32
"""Room for an attribute that is None in the trial, and later holds a small array."""

Place = tuple[int, str]
"""An attribute: its layer, from the outermost, and its name."""


class NotCopyable(InputError):
    """A copy of the environment would not be faithful."""


class Layers:
    """The wrappers of `env`, and the environment within unless the user's accessors answer for it.

    None stands for an environment that is not copied at all.
    """

    def __init__(self, env: Any, with_core: bool = False) -> None:
        from gymnasium.wrappers import TimeLimit

        self._layers: list[Any] = []
        while env is not None and env is not env.unwrapped:
            self._layers, env = [*self._layers, env], env.env
        self._layers += [env] * with_core
        self.timers: list[Any] = [layer for layer in self._layers if isinstance(layer, TimeLimit)]
        """The time limits that count the same steps as the particles do."""
        self.understood = (with_core or env is None) and all(
            _is_understood(type(layer)) for layer in self._layers
        )
        """Whether it is known without a trial that nothing needs to be carried."""
        self._packer, self._own = Packer(), [dict[str, Any]() for _ in self._layers]
        self._carried: list[Place] = []
        self._logs: set[Place] = set()
        self.size = self._unwatched = 0

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Whatever is assigned meanwhile is kept apart, so that the owner finds the layers as they were."""
        owners = [vars(layer) for layer in self._layers]
        for layer, theirs, own in zip(self._layers, owners, self._own, strict=True):
            layer.__dict__ = theirs | own
        try:
            yield
        finally:
            for layer, theirs, own in zip(self._layers, owners, self._own, strict=True):
                now, layer.__dict__ = vars(layer), theirs
                for name, one in now.items():
                    if name in own or name not in theirs or theirs[name] is not one:
                        own[name] = one

    def survey(self, trial: Callable[[], Iterable[int]], longest: int) -> None:
        """Find what to carry, and how much room it needs.

        Args:
            trial: resets the environment and takes some steps. It yields the episode's steps so far.
            longest: the most steps of an episode.
        """
        kinds = [kind for layer in self._layers for kind in type(layer).__mro__]
        assigned = {name for kind in kinds if not _is_understood(kind) for name in _assigned(kind)}
        self._refuse_foreign_state(assigned)
        owners, timers = self._snapshot(), self.timers
        self._start_from(owners)
        with self.borrowed():
            seen = []
            for count, steps in enumerate(trial()):
                self.timers = [timer for timer in self.timers if timer._elapsed_steps == steps]
                if count.bit_count() <= 1:  # A snapshot may hold large tables, so take few.
                    seen.append(self._snapshot())
            places = {place: None for snapshot in seen for place in snapshot}
            changing = [
                place
                for place in places
                if place[1] in assigned or any(one.get(place) != seen[0].get(place) for one in seen)
            ]
            sizes = [(steps, self._sizes(changing)) for steps in trial()]
            next(iter(trial()))
            last = self._sizes(changing)
        # What grows from one episode to the next is a log, and stays shared.
        self._logs = {p for p in changing if len(seen[0].get(p, ())) < sizes[0][1][p] < last[p]}
        self._carried = [place for place in changing if place not in self._logs]
        self.size = sum(_room([(steps, one[p]) for steps, one in sizes], longest) for p in self._carried)
        strays = [timer for timer in timers if timer not in self.timers]
        self._carried += [(self._layers.index(timer), "_elapsed_steps") for timer in strays]
        self.size += 2 * len(strays) + _SPARE * bool(self.size)
        self._start_from({place: row for place, row in owners.items() if place in self._carried})

    def get(self) -> list[float]:
        """The carried attributes, in a row of fixed length."""
        row: list[float] = []
        for place in self._carried:
            try:
                row += self._packer.pack(vars(self._layers[place[0]]).get(place[1]))
            except TypeError as error:
                raise NotCopyable(f"env: {self._name(place)} cannot be copied ({error}); {ADVICE}") from None
        if len(row) > self.size:
            sizes = self._sizes(self._carried)
            name = self._name(max(sizes, key=sizes.__getitem__))
            raise InputError(f"env: {name} has outgrown its room in a particle; give it a fixed size")
        return row + [0.0] * (self.size - len(row))

    def set(self, row: Floats) -> None:
        """The inverse of `get`."""
        numbers = iter(row.tolist())
        for layer, name in self._carried:
            vars(self._layers[layer])[name] = self._packer.unpack(numbers)

    @contextmanager
    def watched(self, steps: int) -> Iterator[None]:
        """Refuse an attribute that changes though it is not carried. Large ones are looked at less often."""
        self._unwatched -= steps
        if self.understood or self._unwatched > 0:
            yield
            return
        before = self._snapshot({*self._logs, *self._carried})
        yield
        self._unwatched = sum(map(len, before.values())) // 2
        for place, row in self._snapshot({*self._logs, *self._carried}).items():
            if place in before and len(row) > len(before[place]):
                self._logs.add(place)
            elif row != before.get(place):
                raise InputError(
                    f"env: {self._name(place)} changes only now and then, so particles would share it; "
                    "assign it in reset"
                )

    def _snapshot(self, without: Iterable[Place] = ()) -> dict[Place, list[float]]:
        found = {}
        for place, value in self._attributes():
            with suppress(TypeError):
                if place not in without:
                    found[place] = self._packer.pack(value)
        return found

    def _attributes(self) -> Iterator[tuple[Place, Any]]:
        """All but Gymnasium's own machinery, and what a known class assigns, which its accessors cover."""
        from gymnasium import Env, Space

        for number, layer in enumerate(self._layers):
            if type(layer).__name__ in _BOOKKEEPERS and _is_understood(type(layer)):
                continue
            covered = {
                name for kind in type(layer).__mro__ if _is_understood(kind) for name in _assigned(kind)
            }
            for name, value in vars(layer).items():
                if not (name in covered or name in _MACHINERY or isinstance(value, Env | Space)):
                    yield (number, name), value

    def _refuse_foreign_state(self, assigned: Iterable[str]) -> None:
        """A reset may destroy such an object, and its owner could then not go on."""
        packed = self._snapshot()
        for place, _ in self._attributes():
            layer = self._layers[place[0]]
            unknown = layer is layer.unwrapped and not any(map(is_known, type(layer).__mro__))
            if unknown and place[1] in assigned and place not in packed:
                raise NotCopyable(f"env: particles are copied, and {self._name(place)} cannot be; {ADVICE}")

    def _start_from(self, rows: dict[Place, list[float]]) -> None:
        self._own = [{} for _ in self._layers]
        for (layer, name), row in rows.items():
            self._own[layer][name] = self._packer.unpack(iter(row))

    def _sizes(self, places: Iterable[Place]) -> dict[Place, int]:
        sizes = dict.fromkeys(places, 0)
        for layer, name in sizes:
            with suppress(TypeError):
                sizes[layer, name] = len(self._packer.pack(vars(self._layers[layer]).get(name)))
        return sizes

    def _name(self, place: Place) -> str:
        return f"{type(self._layers[place[0]]).__name__}.{place[1]}"


def _room(sizes: list[tuple[int, int]], longest: int) -> int:
    """For an attribute that had these `(steps, size)`. One that grows with the steps may go on doing so."""
    steps, most = max(steps for steps, _ in sizes), max(size for _, size in sizes)
    if most == min(size for _, size in sizes):
        return most
    early = max(size for at, size in sizes if 2 * at <= steps)
    return 2 * most + 2 * (most - early) * longest // max(steps, 1)


def _is_understood(kind: type) -> bool:
    if not kind.__module__.startswith(("gymnasium.", "stable_baselines3.")):
        return kind.__module__ in ("builtins", "typing")
    return is_known(kind) or kind.__name__ in (*_BOOKKEEPERS, "Env", "Wrapper", "RecordConstructorArgs")


@cache
def _assigned(kind: type) -> set[str]:
    """The names of the attributes that a class's own methods assign, other than when it is made."""
    methods = [
        one for name, one in vars(kind).items() if isinstance(one, FunctionType) and name != "__init__"
    ]
    return {at.argval for one in methods for at in dis.get_instructions(one) if at.opname == "STORE_ATTR"}
