"""Any network as a Gymnasium environment, for other reinforcement-learning libraries."""

from bisect import bisect_right
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchfv.errors import InputError, check_integer
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.trees import Evaluator
from torchfv.model.network import Network
from torchfv.model.parts import MAX_COUNT
from torchfv.model.search import refuse_if_stuck, stuck_error

try:
    import gymnasium
except ImportError as error:
    raise ImportError("make_gym_env needs Gymnasium, which comes with torchfv's `gym` extra") from error

State = tuple[float, ...]
Observation = NDArray[np.float32]

REJECT, ACCEPT = 0, 1

_CACHED_EVENTS = 200_000
"""States times events whose outcomes are remembered."""
_MAX_EVENTS_A_STEP = 1000
"""A step must end even where no controlled event is ever offered."""


class _Outcome(NamedTuple):
    state: State
    cost: float


class _Offer(NamedTuple):
    """An event, and what follows if it is accepted and if it is rejected."""

    event: int
    accepted: _Outcome
    rejected: _Outcome


@dataclass(frozen=True, slots=True)
class _Outlook:
    """What can happen in one state, under one option of each decision."""

    offers: list[_Offer]
    cumulative_rate: list[float]
    holding_time: float
    holding_cost: float


class NetworkEnv(gymnasium.Env[Observation, Any]):
    """One step decides on one offered controlled event, and runs the network on to the next.

    The observation is the counters, then a one-hot mark of the controlled event on offer. Action 1 accepts it
    and action 0 rejects it. The reward is minus the cost of the step, and `info["time"]` is its duration.
    Without controlled events a step is one event, and the action has no effect.

    With decisions a step is always one event, and the action names an option of each, after the answer to the
    offer if there are controlled events. An action with a single part is a plain number.
    """

    def __init__(self, network: Network, max_steps: int | None = 1000) -> None:
        if not isinstance(network, Network):
            raise InputError(f"network: must be a Network, got {type(network).__name__}")
        self._max_steps = None if max_steps is None else check_integer("max_steps", max_steps, 1)
        self._model = model = network.model
        refuse_if_stuck(model)
        controlled = [number for number, event in enumerate(model.events) if event.controlled]
        self._marks = {event: place for place, event in enumerate(controlled, len(model.counters))}
        self._outlooks: dict[tuple[State, tuple[int, ...]], _Outlook] = {}
        self._flows = Evaluator(model.shared_flows)
        self._amounts = Evaluator(
            [
                model.cost_of([ex.ZERO] * len(model.transitions)),
                *(part for one in model.transitions for part in (one.cost, *one.change.values())),
            ]
        )

        far, marks = 1e6 * MAX_COUNT, np.ones(len(controlled))
        low = np.r_[np.clip(model.lower_bounds, -far, 0), 0 * marks].astype(np.float32)
        high = np.r_[np.clip(model.upper_bounds, 1, far), marks].astype(np.float32)
        self.observation_space, self._width = gymnasium.spaces.Box(low, high, dtype=np.float32), len(high)
        self._asks = bool(controlled) or not model.decisions
        self._sizes = [2] * self._asks + [len(decision.options) for decision in model.decisions]
        single = len(self._sizes) == 1
        spaces = gymnasium.spaces
        self.action_space = spaces.Discrete(self._sizes[0]) if single else spaces.MultiDiscrete(self._sizes)

        self._state: State = ()
        self._offer: _Offer | None = None
        self._steps, self._cost, self._time = 0, 0.0, 0.0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Run from the initial counters to the first offer. What that costs is in the first step."""
        super().reset(seed=seed)
        self._state, self._steps, self._cost, self._time = tuple(self._model.initial.tolist()), 0, 0.0, 0.0
        self._offer = self._run_to_offer(()) if self._marks and not self._model.decisions else None
        return self._observation(), {}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if not self._state:
            raise gymnasium.error.ResetNeeded("call reset before step")
        parts = self._parts(action)
        if self._offer is not None:
            self._apply(self._offer.accepted if parts[0] == ACCEPT else self._offer.rejected)
        self._offer = self._run_to_offer(parts[self._asks :])
        reward, info = 0.0 - self._cost, {"time": self._time}
        self._steps, self._cost, self._time = self._steps + 1, 0.0, 0.0
        truncated = self._max_steps is not None and self._steps >= self._max_steps
        return self._observation(), reward, False, truncated, info

    def _parts(self, action: Any) -> tuple[int, ...]:
        parts, sizes = np.ravel(action).tolist(), self._sizes
        if len(parts) != len(sizes) or any(
            part not in range(size) for part, size in zip(parts, sizes, strict=True)
        ):
            wanted = f"in {self.action_space}" if self._model.decisions else "0 (reject) or 1 (accept)"
            raise InputError(f"action: must be {wanted}, got {action!r:.60}")
        return tuple(map(int, parts))

    def _run_to_offer(self, options: tuple[int, ...]) -> _Offer | None:
        """Return the next offer of a controlled event, or None if the step ends without one."""
        for _ in range(_MAX_EVENTS_A_STEP if self._marks and not options else 1):
            outlook = self._outlooks.get((self._state, options)) or self._look(options)
            self._cost += outlook.holding_cost
            self._time += outlook.holding_time
            if outlook.offers:
                draw = self.np_random.random() * outlook.cumulative_rate[-1]
                offer = outlook.offers[bisect_right(outlook.cumulative_rate, draw)]
                if offer.event in self._marks:
                    return offer
                self._apply(offer.accepted)
        return None

    def _apply(self, outcome: _Outcome) -> None:
        self._state, self._cost = outcome.state, self._cost + outcome.cost

    def _look(self, options: tuple[int, ...]) -> _Outlook:
        model, states = self._model, np.array([self._state, self._state]).T
        model.check(states)
        outputs = np.zeros((len(model.choices), 2))
        outputs[: len(self._marks), ACCEPT] = 1
        for columns, option in zip(model.choices.decisions.values(), options, strict=True):
            outputs[columns.start + option] = 1
        flows = self._flows(states, model.choices.shares(states, outputs)).tolist()
        amounts = iter(self._amounts(states[:, :1])[:, 0].tolist())
        state_cost, accepted, rejected = next(amounts), [], {}
        for transition, flow in zip(model.transitions, flows, strict=True):
            cost, after = next(amounts), list(self._state)
            for counter in transition.change:
                after[counter] += next(amounts)
            if flow[ACCEPT] > 0:
                accepted.append((transition.event, flow[ACCEPT], _Outcome(tuple(after), cost)))
            if flow[REJECT] > 0:
                rejected[transition.event] = _Outcome(tuple(after), cost)
        if not accepted and not options:
            raise stuck_error(model, states[:, 0])
        accepted.sort()
        cumulative = list(accumulate(rate for _, rate, _ in accepted))
        time = 1 / cumulative[-1] if accepted else 1.0  # As in the engine, where nothing can happen.
        if len(self._outlooks) * len(flows) > _CACHED_EVENTS:
            self._outlooks.clear()
        offers = [_Offer(event, outcome, rejected[event]) for event, _, outcome in accepted]
        self._outlooks[self._state, options] = _Outlook(offers, cumulative, time, state_cost * time)
        return self._outlooks[self._state, options]

    def _observation(self) -> Observation:
        observation = np.zeros(self._width, dtype=np.float32)
        observation[: len(self._state)] = self._state
        if self._offer is not None:
            observation[self._marks[self._offer.event]] = 1
        return observation


def make_gym_env(network: Network, max_steps: int | None = 1000) -> gymnasium.Env[Observation, Any]:
    """Return a network as a Gymnasium environment, whose steps `NetworkEnv` describes.

    Args:
        network: any network.
        max_steps: the steps after which an episode is truncated, or None for never.
    """
    env = NetworkEnv(network, max_steps)
    env.spec = gymnasium.envs.registration.EnvSpec(
        "torchfv/Network-v0",
        entry_point=f"{__name__}:NetworkEnv",
        kwargs={"network": network, "max_steps": max_steps},
    )
    return env
