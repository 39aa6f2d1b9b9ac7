"""The Fleming-Viot estimator of Mastropietro et al. (2022; 2023, Algorithm 1).

Plain chains measure the mean length E T of a cycle through an absorption set A. N particles start where those
leave A, and one that comes back jumps to the place of another. With phi_t(x) their share in x at the time t,

    p(x) = integral over t of P(not yet absorbed at t) phi_t(x) / E T        for x outside A
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torchfv.errors import InputError, check_choice, check_integer, check_number

if TYPE_CHECKING:
    from torchfv.engine.interface import Engine
    from torchfv.results import Estimate
    from torchfv.runtime import Runtime, State

MAX_PARTICLES, MAX_ARRIVALS = 2**20, 10**7
"""The largest N and T, which bound the memory of one run's particles and of its single chain."""


@dataclass(frozen=True)
class FlemingViot:
    """Plain chains measure cycles through an absorption set, and N interacting particles what lies beyond.

    `sample` makes one run of the size given. `estimate` starts from that size and lets it grow.

    Args:
        absorption: J. The set holds the states with every counter below J, which may be a list with one
            size a counter. For a black box, one number bounds the score. By default a pilot run chooses
            one set for each limit, target and threshold.
        absorption_fraction: J as a share of each counter's blocking size, rounded up.
        particles: N.
        arrivals: T, the length of the chain that measures the cycles.
        particle_error: sets N from this relative error, by the closed form for M/M/1/K (2023, Appendix C).
        cycle_error: sets T likewise.
        survival: how to estimate the chance of not yet being absorbed: from the chain's `cycles` (2022),
            the particles' first `killings` (2023), or by the `weights` (1 - 1/N)^kills.
        burn_in: the steps that a chain takes, at least, before anything counts.
        min_cycles: with fewer cycles than this there is no estimate.
    """

    absorption: float | Sequence[float] | None = None
    absorption_fraction: float | Sequence[float] | None = None
    particles: int | None = None
    arrivals: int | None = None
    particle_error: float | None = None
    cycle_error: float | None = None
    survival: str = "weights"
    burn_in: int = 10
    min_cycles: int = 5

    def __post_init__(self) -> None:
        check_choice("estimator.survival", self.survival, ("weights", "killings", "cycles"))
        self._check_sizes("absorption", -float("inf"), float("inf"))
        self._check_sizes("absorption_fraction", 0, 1)
        self._check_count("burn_in", 0, MAX_ARRIVALS)
        self._check_count("min_cycles", 1, MAX_ARRIVALS)
        self._check_pair("absorption", "absorption_fraction")
        for count, error, least, most in (
            ("particles", "particle_error", 2, MAX_PARTICLES),
            ("arrivals", "cycle_error", 1, MAX_ARRIVALS),
        ):
            self._check_pair(count, error)
            if getattr(self, count) is not None:
                self._check_count(count, least, most)
            if getattr(self, error) is not None:
                check_number(f"estimator.{error}", getattr(self, error), 0, 1000, strict=True)
        for key in ("arrivals", "particle_error", "cycle_error"):
            if (
                getattr(self, key) is not None
                and self.absorption is None
                and self.absorption_fraction is None
            ):
                raise InputError(
                    f"estimator.{key}: needs estimator.absorption or estimator.absorption_fraction"
                )

    def estimate(self, engine: Engine, runtime: Runtime, rel_error: float) -> Estimate:
        from torchfv.estimators.fv.rounds import estimate

        return estimate(self, engine, runtime, rel_error)

    def sample(self, engine: Engine, runtime: Runtime, memory: State) -> Estimate:
        from torchfv.estimators.fv.rounds import sample
        from torchfv.estimators.fv.visits import scored_by_visits

        if self.absorption is None:
            engine = scored_by_visits(engine, runtime)
        return sample(self, engine, runtime, memory)

    def _check_count(self, key: str, least: int, most: int) -> None:
        object.__setattr__(self, key, check_integer(f"estimator.{key}", getattr(self, key), least, most))

    def _check_sizes(self, key: str, low: float, high: float) -> None:
        value = getattr(self, key)
        if value is not None:
            for entry in value if isinstance(value, list | tuple) else [value]:
                check_number(f"estimator.{key}", entry, low, high, strict=True)

    def _check_pair(self, first: str, second: str) -> None:
        if getattr(self, first) is not None and getattr(self, second) is not None:
            raise InputError(f"estimator.{second}: cannot be given together with estimator.{first}")
