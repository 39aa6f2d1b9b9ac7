"""Independent queues, each with a rare mode that the target does not name: a breakdown or a surge."""

import math
import statistics
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from benchmarks.large_systems import draws
from benchmarks.large_systems.case import TARGET, Draft
from benchmarks.large_systems.chains import Passage, first_exit, stationary
from benchmarks.large_systems.laws import at_least

SHARES = (0.4, 0.3, 0.3)


@dataclass(frozen=True)
class Queue:
    """Each pair holds a rate in the usual mode, and then in the rare one."""

    arrivals: tuple[float, float]
    services: tuple[float, float]
    switches: tuple[float, float]
    threshold: int

    @property
    def relaxation(self) -> float:
        return max((self.services[0] ** 0.5 - self.arrivals[0] ** 0.5) ** -2, 1 / self.switches[1])

    @property
    def ordinary(self) -> bool:
        return self.threshold <= draws.MOST_THRESHOLD and self.switches[1] >= 1e-3 * self.services[0]

    def events(self, k: int) -> dict:
        def by_mode(rates: tuple[float, float]) -> float | str:
            return rates[0] if rates[0] == rates[1] else f"{rates[1]} if m{k} else {rates[0]}"

        serve = {"rate": self.services[0]} | ({} if self.services[1] else {"when": f"m{k} < 1"})
        return {
            f"arrive{k}": {"rate": by_mode(self.arrivals), "change": {f"q{k}": 1}},
            f"serve{k}": serve | {"change": {f"q{k}": -1}},
            f"begin{k}": {"rate": self.switches[0], "when": f"m{k} < 1", "change": {f"m{k}": 1}},
            f"end{k}": {"rate": self.switches[1], "change": {f"m{k}": -1}},
        }

    def rates(self) -> np.ndarray:
        """Among the lengths up to the threshold. A state is twice the length, plus the mode."""
        size, modes = self.threshold + 1, np.array([[0, self.switches[0]], [self.switches[1], 0]])
        moves = ((1, np.diag(self.arrivals)), (-1, np.diag(self.services)), (0, modes))
        return sum(np.kron(np.eye(size, k=step), rates) for step, rates in moves)

    def passage(self) -> Passage:
        return Passage.into(self.rates(), np.arange(2 * self.threshold + 2) >= 2 * self.threshold)

    def losses(self) -> float:
        """The flow of blocked arrivals, if the threshold is a limit."""
        return float(stationary(self.rates())[-2:] @ self.arrivals)

    def tail(self) -> float:
        """The stationary chance of the threshold or more, with no limit. The law is matrix-geometric."""
        (first, second), changes = self.services, np.array(self.switches)
        for _ in range(100_000):  # The rates of changing mode, at this length or on an excursion above it.
            on, off = changes
            stays = np.array([[second + off, on], [off, first + on]]) / (first * (second + off) + second * on)
            crossings = np.array([stays[0, 1] * second, stays[1, 0] * first])
            changes = self.switches + crossings * self.arrivals
            if abs(changes[0] / on - 1) + abs(changes[1] / off - 1) < 1e-14:
                break
        ratio, modes = np.diag(self.arrivals) @ stays, np.array(self.switches[::-1]) / sum(self.switches)
        return float((modes @ np.linalg.matrix_power(ratio, self.threshold)).sum())


def draft(rng: Generator, question: str, depth: float, size: int | None = None) -> Draft:
    """A system of `size` queues."""
    size, surges = size or int(rng.integers(12, 33)), float(rng.choice([0, 0.5, 1]))
    queues = [_queue(rng, depth + rng.uniform(0.5, 2.5), rng.random() < surges) for _ in range(size)]
    sections: dict = {
        "counters": {f"{name}{k}": 0 for k in range(size) for name in "qm"},
        "events": {name: event for k, one in enumerate(queues) for name, event in one.events(k).items()},
    }
    relaxation = statistics.median(one.relaxation for one in queues)
    horizon = draws.horizon(rng, relaxation) if question == "horizon" else None
    if priced := question == "stationary" and rng.random() < 0.5:
        sections["limits"], exact = {}, 0.0
        for k, one in enumerate(queues):
            sections["events"][f"arrive{k}"]["block_cost"] = price = draws.around_one(rng, 30)
            sections["limits"][f"room{k}"] = {"usage": {f"q{k}": 1}, "capacity": one.threshold}
            exact += price * one.losses()
    else:
        when = " or ".join(f"q{k} >= {one.threshold}" for k, one in enumerate(queues))
        sections["targets"] = {TARGET: {"when": when}}
        if question == "stationary":
            exact = at_least(1, [one.tail() for one in queues])
        else:
            exact = first_exit([one.passage() for one in queues], horizon)
    causes = {0: "breakdowns", 1: "surges"}.get(surges, "breakdowns or surges")
    return Draft(
        sections,
        exact,
        f"{'a priced sum' if priced else 'an or'} of {size} queues with {causes}",
        math.prod(2.0 * (one.threshold + 1) for one in queues),
        horizon,
        all(one.ordinary for one in queues),
    )


def _queue(rng: Generator, depth: float, surge: bool) -> Queue:
    """A queue whose likelier route to its threshold has a chance of about 10^-`depth`."""
    lead = rng.uniform(0.5, 2 + depth / 4) if rng.random() < 0.5 else -rng.uniform(2, 6 + depth / 4)
    direct, hidden = depth + max(lead, 0), depth + max(-lead, 0)
    load, service = draws.load(rng, direct), draws.around_one(rng, 10)
    threshold, arrival = math.ceil(direct / -math.log10(load)), draws.rounded(load * service)
    rarity = 1.5 + rng.random() * min(6.5, hidden / 2)
    # The mode has a chance of 10^-rarity, and lasts so long that the tail within it makes up the rest.
    growth = 10 ** (max(hidden - rarity, 0.5) / threshold)
    rushed, slowed = (draws.rounded(service * rng.uniform(1, 3)), service) if surge else (arrival, 0.0)
    ending = draws.rounded((growth - 1) * (rushed - slowed / growth))
    switches = (draws.rounded(ending * 10**-rarity), ending)
    return Queue((arrival, rushed), (service, slowed), switches, threshold)
