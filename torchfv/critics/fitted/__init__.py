"""A value function that is fitted to the particles' transitions, with the rare levels weighted up.

With g the cost rate, or zero under a discount, V solves the Bellman equation on a replay of recent states:

    V(x) = sum over a of pi(a | x) Q(x, a),        Q(x, a) = E cost - g time + discount V(next state)
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from torchfv.errors import InputError, check_choice, check_integer, check_number

if TYPE_CHECKING:
    from torchfv.critics import Decisions, Differences
    from torchfv.engine.interface import Engine
    from torchfv.features.factory import BasisSpec
    from torchfv.results import Estimate
    from torchfv.runtime import Runtime, State


@dataclass(frozen=True)
class Fitted:
    """Compares choices by their next step and a learned value of where it leads. Copies need not meet.

    Args:
        value: `neighbours`, `linear`, `mlp`, or a module from observations to `[batch]` or `[batch, 1]`,
            which is trained in place. `auto` is `linear` for a network or with `features`, `neighbours` for
            up to eight coordinates, and otherwise `mlp`.
        features: the basis of `linear`, as for a policy; by default `smooth`.
        discount: for each step. By default the values are relative to the cost rate, or for an episodic task
            the cost until the episode ends, with a discount of 1 - 1 / time limit.
        capacity: how many of the latest states are kept to fit on: by default 2^15 of a network, and 2^14
            of a simulator. Of a simulator's whole-numbered states, at least 32 samples each.
    """

    fits_values: ClassVar = True

    value: Any = "auto"
    features: BasisSpec | None = None
    discount: float | None = None
    capacity: int | None = None

    def __post_init__(self) -> None:
        if not hasattr(self.value, "parameters"):
            check_choice("critic.value", self.value, ("auto", "neighbours", "linear", "mlp"))
        elif not any(tensor.requires_grad for tensor in self.value.parameters()):
            raise InputError(
                "critic.value: has no parameters to fit; torchfv.lookahead takes a fixed function"
            )
        if self.features is not None and self.value not in ("auto", "linear"):
            raise InputError("critic.features: goes only with critic.value=linear")
        if self.discount is not None:
            check_number("critic.discount", self.discount, 0, 1, strict=True)
        if self.capacity is not None:
            object.__setattr__(self, "capacity", check_integer("critic.capacity", self.capacity, 64, 2**22))

    def differences(
        self, engine: Engine, runtime: Runtime, estimate: Estimate, decisions: Decisions, memory: State
    ) -> Differences:
        from torchfv.critics.fitted.replay import Replay, default_capacity

        capacity = self.capacity or default_capacity(engine)
        replay = Replay(engine, runtime, memory, self.value, self.features, self.discount, capacity)
        return replay.differences(estimate.buffer, decisions)
