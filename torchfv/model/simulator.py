"""The protocols of black-box simulators, and the questions that the rest of the package asks of them."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from torchfv.arrays import Floats
from torchfv.errors import InputError, check_integer

if TYPE_CHECKING:
    import torch

_MOST_NOISE = 2**12
"""A tilted batch holds some tens of copies of its noise, which then take a gigabyte or two."""


@runtime_checkable
class Simulator(Protocol):
    """A controlled jump process known only through samples of its next step.

    States are float64 tensors `[batch, coordinate]`. A simulator has either `num_actions`, and a policy maps
    states to their probabilities `[batch, num_actions]`; or `action_bounds`, the least and the greatest of
    some continuous actions, and a policy returns those `[batch, action]`. It may also define any of these:

    - `score(states) -> [batch]`, a number that grows as the costly states come nearer;
    - `noise_size`, if `step` is to get so many standard normals `[batch, noise_size]` in place of the
      generator. They are then tilted towards the cost, best of all if the next state is smooth in them;
    - `observe(states) -> [batch, observation]`, what policies and value functions see in place of the states;
    - `action_mask(states) -> [batch, num_actions]`, the actions that are allowed. No other is ever taken;
    - `targets(states) -> {name: [batch]}`, the sets of states that `reach` asks about;
    - `bounds`, the least and the greatest observation;
    - `coordinate_names` and `action_names`, for figures and tables;
    - `rewards = True`, if its costs are rewards with the sign changed, so that reports speak of reward;
    - `episodic = True`, if a step takes time 1 when it ends an episode and no time otherwise, so that the
      cost rate is the cost per episode. The state after such a step starts the next episode;
    - `time_limit`, if episodes are cut off after so many steps, which the last coordinate counts.
    """

    def initial_state(self) -> torch.Tensor:
        """Return the state `[coordinate]` in which every chain starts."""

    def step(self, states: torch.Tensor, actions: torch.Tensor, generator: Any) -> tuple[torch.Tensor, ...]:
        """Return the next states, the cost of the step `[batch]` and the time it takes `[batch]`.

        Cost and time may be samples or their means.

        Args:
            states: `[batch, coordinate]`.
            actions: `[batch]`, int64; or `[batch, action]`, float64, within the `action_bounds`.
            generator: the source of all randomness. Draw amounts that depend only on the size of the batch:
                coupled copies then see the same numbers and meet sooner.
        """


@runtime_checkable
class RareEventSimulator(Protocol):
    """A process in discrete time, under a fixed policy, whose caller decides when the rare event happens.

    States are float64 tensors `[batch, coordinate]`. A simulator may also define `features(states) ->
    [batch, feature]`, and `episode_length`, the number of steps after which
    learning starts again from the initial state. A process that ends stays where it is and earns nothing.
    """

    discount: float

    def initial_state(self) -> torch.Tensor:
        """Return the state `[coordinate]` whose value is wanted."""

    def rare_probability(self, states: torch.Tensor) -> torch.Tensor:
        """Return the true probability `[batch]` that the next step is a rare event."""

    def step(
        self, states: torch.Tensor, rare: torch.Tensor, generator: torch.Generator
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the next states and the rewards `[batch]`, given for each state whether the event happens.

        Draw all randomness from `generator`.
        """


class Wrapper:
    """A simulator that is another in all that it does not define itself."""

    def __init__(self, simulator: Any) -> None:
        self.simulator = simulator

    def __getattr__(self, name: str) -> Any:
        if name == "simulator":  # A copy asks for members before it has any.
            raise AttributeError(name)
        return getattr(self.simulator, name)


def is_simulator(system: object) -> bool:
    """Whether `system` has the members that every simulator needs."""
    acts = hasattr(system, "num_actions") or hasattr(system, "action_bounds")
    return acts and hasattr(system, "initial_state") and hasattr(system, "step")


def action_count(simulator: Any) -> int:
    """How many actions a simulator has to choose from, or how many numbers make up a continuous one."""
    if (bounds := action_bounds(simulator)) is not None:
        return bounds.shape[1]
    return check_integer("simulator.num_actions", simulator.num_actions, 1)


def action_bounds(system: Any) -> Floats | None:
    """`[2, action]`: the least and the greatest action, if actions are continuous."""
    if hasattr(system, "num_actions") or not hasattr(system, "action_bounds"):
        return None
    with suppress(TypeError, ValueError, RuntimeError):
        lower, upper = bounds = np.stack([np.asarray(end, float).ravel() for end in system.action_bounds])
        if len(lower) and (lower < upper).all():
            return bounds
    raise InputError(
        "simulator.action_bounds: must be the least and the greatest action, such as ([-1, 0], [1, 5]); "
        f"got {system.action_bounds!r:.60}"
    )


def is_masked(system: object) -> bool:
    """Whether some states may rule out some actions."""
    return callable(getattr(system, "action_mask", None)) and hasattr(system, "num_actions")


def action_mask(simulator: Any, states: torch.Tensor) -> torch.Tensor:
    """`[batch, action]`: which actions a simulator that `is_masked` allows."""
    import torch

    mask = torch.as_tensor(simulator.action_mask(states), device=states.device).bool()
    if mask.shape != (len(states), simulator.num_actions) or not mask.any(1).all():
        raise InputError("simulator.action_mask: must return [batch, num_actions], with one allowed in each")
    return mask


def random_actions(simulator: Any, count: int, generator: torch.Generator) -> torch.Tensor:
    """So many actions, drawn uniformly."""
    import torch

    if (bounds := action_bounds(simulator)) is None:
        return torch.randint(action_count(simulator), (count,), generator=generator)
    lower, upper = torch.from_numpy(np.nan_to_num(bounds, posinf=1.0, neginf=-1.0))
    return lower.lerp(upper, torch.rand(count, len(lower), generator=generator, dtype=torch.float64))


def is_copyable(system: object) -> bool:
    """Whether its states are all of its state. If not, it can only run one episode at a time."""
    return not getattr(system, "copy_refusal", None)


def initial_states(simulator: Simulator, count: int) -> torch.Tensor:
    """`[count, coordinate]`: copies of the initial state, on the CPU."""
    import torch

    state = torch.as_tensor(simulator.initial_state()).detach().cpu().double()
    if state.ndim != 1 or not len(state):
        raise InputError(f"simulator.initial_state: must have shape [coordinate], got {tuple(state.shape)}")
    return state.repeat(count, 1)


def observe(system: object, states: torch.Tensor) -> torch.Tensor:
    """What a policy sees of `states` `[batch, coordinate]`: by default, all."""
    return system.observe(states) if hasattr(system, "observe") else states


def is_episodic(system: object) -> bool:
    """Whether the time that a step takes marks the end of an episode."""
    return getattr(system, "episodic", False) is True


def pays_rewards(system: object) -> bool:
    """Whether `rewards` is True, and not, say, a table of a simulator's own."""
    return getattr(system, "rewards", False) is True


def time_limit(system: object) -> int | None:
    """The steps after which an episode is cut off, if there is such a limit."""
    return getattr(system, "time_limit", None) if is_episodic(system) else None


def untimed(simulator: Simulator, states: torch.Tensor) -> torch.Tensor:
    """`states` with their count of steps set back, so that the next step cannot meet the time limit."""
    states = states.clone()
    if time_limit(simulator):
        states[:, -1] = 0
    return states


def noise_size(system: object) -> int:
    """How many standard normals a step takes; zero if it takes a generator."""
    size = getattr(system, "noise_size", None)
    return 0 if size is None else check_integer("simulator.noise_size", size, 1, _MOST_NOISE)


def checked_step(
    simulator: Simulator, states: torch.Tensor, actions: torch.Tensor, source: torch.Generator | torch.Tensor
) -> list[torch.Tensor]:
    """`simulator.step` on a copy of `states`, refusing a result that breaks the protocol.

    The `source` of randomness is a generator, or the noise itself for a simulator that has a `noise_size`.
    An action that is masked stands for the first that is not.
    """
    import torch

    if is_masked(simulator):
        mask = action_mask(simulator, states)
        actions = actions.where(mask.gather(1, actions[:, None])[:, 0], mask.byte().argmax(1))
    if isinstance(source, torch.Generator) and (size := noise_size(simulator)):
        source = torch.randn(len(states), size, generator=source, dtype=states.dtype, device=states.device)
    outputs = simulator.step(states.clone(memory_format=torch.contiguous_format), actions, source)
    shapes = [list(states.shape), [len(states)], [len(states)]]
    listed = isinstance(outputs, tuple | list)
    got = [list(getattr(part, "shape", ())) for part in outputs] if listed else None
    if got != shapes:
        raise InputError(
            f"simulator.step: must return (next states, cost, time) of shapes {shapes}, "
            f"got {got or type(outputs).__name__}"
        )
    after, cost, time = (torch.as_tensor(part).to(states) for part in outputs)
    if not (after.sum() + cost.sum() + time.sum()).isfinite() or time.min() < 0:
        raise InputError("simulator.step: returned a negative time, or a value that is not finite")
    return [after, cost, time]


def last_step(
    simulator: Any, states: torch.Tensor, actions: torch.Tensor, source: torch.Generator | torch.Tensor
) -> tuple[torch.Tensor, ...]:
    """`checked_step`; then the last state of each episode so far, and whether each step has failed.

    A Gymnasium task knows both. Any other ends in the state before its last step, and fails as it costs.
    """
    if own := getattr(simulator, "last_step", None):
        return own(states, actions, source)
    after, costs, times = checked_step(simulator, states, actions, source)
    return after, costs, times, states.where((times > 0)[:, None], after), costs > 0
