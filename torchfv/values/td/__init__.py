"""Temporal-difference learning of values, with and without importance sampling of the rare events."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from torchfv.values.td.options import Options, TiltedOptions

if TYPE_CHECKING:
    from torchfv.runtime import Runtime
    from torchfv.values import Evaluation


@dataclass(frozen=True, kw_only=True)
class TD(Options):
    """TD(lambda) (Sutton 1988), in independent runs whose mean is checked for the bias that they share."""

    def evaluate(self, system: Any, runtime: Runtime, rel_error: float) -> Evaluation:
        with runtime.off_the_clock():
            from torchfv.values.td.rounds import learn, start_runs

            runs = start_runs(system, self, runtime)
        return learn(runs, runtime, rel_error)


@dataclass(frozen=True, kw_only=True)
class ASA(TiltedOptions, TD):
    """Adaptive stochastic approximation (Ahamed, Borkar and Juneja 2006), for a `MarkovChain`.

    It learns to sample each transition in proportion to its part of the value.
    """

    tilts_every_transition: ClassVar[bool] = True


@dataclass(frozen=True, kw_only=True)
class REASA(TiltedOptions, TD):
    """Rare-event adaptive stochastic approximation (Frank, Mannor and Precup 2008).

    It learns to sample the rare event in proportion to its part of the value, and changes nothing else: with
    a probability for each state of a chain (Algorithm 1), and one for a simulator (Algorithm 2).
    """
