"""Independent, unlike parts and queues under trees of and, or and k-of-n gates; and priced limits."""

import math
import statistics
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from benchmarks.large_systems import draws
from benchmarks.large_systems.case import TARGET, Draft
from benchmarks.large_systems.chains import Passage, first_exit
from benchmarks.large_systems.laws import Law, at_least

SHARES = (0.5, 0.25, 0.25)
PART, SINGLE, INFINITE = "parts", "M/M/1", "M/M/inf"
MIXES = ([PART], [PART], [PART], [SINGLE], [INFINITE], [SINGLE, INFINITE], *[[PART, SINGLE, INFINITE]] * 2)
LARGEST_GROUP = 7


@dataclass(frozen=True)
class Unit:
    """A counter that rises at a constant rate while there is room, and is bad from `threshold` on."""

    name: str
    kind: str
    up: float
    down: float
    threshold: int = 1
    room: int | None = None

    @property
    def law(self) -> Law:
        """Of a queue with no bound."""
        return (Law.geometric if self.kind == SINGLE else Law.poisson)(self.up / self.down)

    @property
    def chance(self) -> float:
        return self.up / (self.up + self.down) if self.kind == PART else self.law.at_least[self.threshold]

    @property
    def relaxation(self) -> float:
        return (self.down**0.5 - self.up**0.5) ** -2 if self.kind == SINGLE else 1 / self.down

    @property
    def condition(self) -> str:
        return self.name if self.kind == PART else f"({self.name} >= {self.threshold})"

    def events(self) -> dict:
        rise = {"rate": self.up, "change": {self.name: 1}}
        fall = {"rate": self.down, "change": {self.name: -1}}
        return {
            f"{self.name}_rise": rise | ({"when": f"{self.name} < {self.room}"} if self.room else {}),
            f"{self.name}_fall": fall | ({"per": self.name} if self.kind == INFINITE else {}),
        }

    def rates(self) -> np.ndarray:
        """Among the counts up to its room, or else up to its threshold."""
        counts = np.arange(1, (self.room or self.threshold) + 1)
        servers = counts if self.kind == INFINITE else np.ones(len(counts))
        return np.diag(np.full(len(counts), self.up), 1) + np.diag(self.down * servers, -1)


@dataclass(frozen=True)
class Gate:
    """Holds when `needed` of its inputs do. An input is a gate, or the index of a unit."""

    needed: int
    inputs: list["Gate | int"]

    @property
    def order(self) -> int:
        """The fewest bad units that make it hold."""
        return sum(sorted(one.order if isinstance(one, Gate) else 1 for one in self.inputs)[: self.needed])

    @property
    def label(self) -> str:
        count = len(self.inputs)
        name = {1: "or", count: "and"}.get(self.needed, str(self.needed))
        first = next((f" (first: {one.label})" for one in self.inputs if isinstance(one, Gate)), "")
        return f"{name} of {count}{first}"

    def condition(self, units: list[Unit]) -> str:
        terms = [
            one.condition(units) if isinstance(one, Gate) else units[one].condition for one in self.inputs
        ]
        if self.needed in (1, len(terms)):
            return f"({(' or ' if self.needed == 1 else ' and ').join(terms)})"
        return f"({' + '.join(terms)} >= {self.needed})"

    def chance(self, units: list[Unit]) -> float:
        chances = [one.chance(units) if isinstance(one, Gate) else units[one].chance for one in self.inputs]
        return at_least(self.needed, chances)

    def holds(self, bad: list[np.ndarray]) -> np.ndarray:
        return (
            sum(one.holds(bad) if isinstance(one, Gate) else bad[one] for one in self.inputs) >= self.needed
        )


class _Units:
    """Draws the units of one system, and notes whether they are ordinary."""

    def __init__(self, rng: Generator, kinds: list[str]) -> None:
        self.rng, self.kinds, self.ordinary = rng, kinds, True
        self.rises, self.falls = draws.spread(rng, 2, 30), draws.spread(rng, 2, 30)
        self.count = 0

    def any(self, depth: float) -> Unit:
        return self.part(depth) if self.rng.choice(self.kinds) == PART else self.queue(depth)

    def part(self, depth: float) -> Unit:
        """A part that is down for about 10^-`depth` of the time."""
        self.count += 1
        self.ordinary &= 0.5 <= depth <= 6.5
        up = draws.rounded(10**-depth * draws.around_one(self.rng, self.rises))
        return Unit(f"p{self.count}", PART, up, draws.around_one(self.rng, self.falls), room=1)

    def queue(self, depth: float) -> Unit:
        """A queue that is at its threshold or above for about 10^-`depth` of the time."""
        rng, self.count = self.rng, self.count + 1
        kind = str(rng.choice([kind for kind in self.kinds if kind != PART]))
        down, depth = draws.around_one(rng, self.falls), depth + rng.uniform(-0.7, 0.7)
        load = draws.load(rng, depth) if kind == SINGLE else draws.spread(rng, 0.3, 10)
        unit = Unit(f"q{self.count}", kind, draws.rounded(load * down), down)
        threshold = unit.law.threshold(depth)
        self.ordinary &= threshold <= draws.MOST_THRESHOLD
        return replace(unit, threshold=threshold)


def draft(rng: Generator, question: str, depth: float, size: int | None = None) -> Draft:
    """A system of about `size` counters."""
    size = size or int(rng.integers(20, 81))
    maker = _Units(rng, MIXES[rng.integers(len(MIXES))])
    if question != "stationary":
        return _groups(maker, question, depth, size)
    if PART not in maker.kinds and rng.random() < 0.4:
        return _priced(maker, depth, size)
    gate = _tree(rng, list(range(size)), _levels(rng, int(rng.integers(1, 4))))
    units = [maker.any(depth / gate.order) for _ in range(size)]
    sections = _sections(units) | {"targets": {TARGET: {"when": gate.condition(units)}}}
    description = f"{size} {', '.join(maker.kinds)} under {gate.label}"
    return Draft(sections, gate.chance(units), description, _states(units), ordinary=maker.ordinary)


def _levels(rng: Generator, count: int) -> list[float]:
    """For each level, the share of its inputs that a gate needs: 0 for or, and 1 for and."""
    return [float(rng.choice([0, 1, rng.uniform(0.05, 0.7)], p=[0.3, 0.25, 0.45])) for _ in range(count)]


def _tree(rng: Generator, leaves: list[int], levels: list[float]) -> Gate:
    """Most gates of a level are of one kind, so that causes often rival each other."""
    inputs: list[Gate | int] = list(leaves)
    if len(levels) > 1 and len(leaves) > 2:
        count = int(np.clip(round(len(leaves) ** (1 / len(levels)) * rng.uniform(0.6, 1.8)), 2, len(leaves)))
        sizes = 1 + rng.multinomial(len(leaves) - count, np.full(count, 1 / count))
        branches = [branch.tolist() for branch in np.split(np.array(leaves), sizes.cumsum()[:-1])]
        inputs = [_tree(rng, branch, levels[1:]) if len(branch) > 1 else branch[0] for branch in branches]
    share = levels[0] if rng.random() < 0.8 else _levels(rng, 1)[0]
    return Gate(min(max(round(share * len(inputs)), 2), len(inputs)) if share else 1, inputs)


def _groups(maker: _Units, question: str, depth: float, size: int) -> Draft:
    """An `or` of groups: trees of a few parts, lone queues, and pairs of a finite queue and a part."""
    rng, groups, units = maker.rng, [], []
    order = int(rng.integers(2, 7))
    while len(units) < size:
        if rng.choice(maker.kinds) == PART:
            gate, count = _small_tree(rng, order)
            members = [maker.part(depth / order) for _ in range(count)]
        elif PART in maker.kinds and rng.random() < 0.5:
            queue = maker.queue(depth - depth / order)
            members = [replace(queue, room=queue.threshold + 3), maker.part(depth / order)]
            gate = Gate(2, [0, 1])
        else:
            gate, members = Gate(1, [0]), [maker.queue(depth)]
        groups.append((gate, members))
        units += members
    relaxation = statistics.median(unit.relaxation for unit in units)
    horizon = draws.horizon(rng, relaxation) if question == "horizon" else None
    when = " or ".join(gate.condition(members) for gate, members in groups)
    return Draft(
        _sections(units) | {"targets": {TARGET: {"when": when}}},
        first_exit([_passage(*group) for group in groups], horizon),
        f"{len(units)} {', '.join(maker.kinds)} under an or of {len(groups)} groups",
        _states(units),
        horizon,
        maker.ordinary and len(units) <= 80,
    )


def _small_tree(rng: Generator, order: int) -> tuple[Gate, int]:
    """A tree of this order, and the number of its leaves."""
    count = int(rng.integers(order, LARGEST_GROUP + 1))
    for _ in range(5):
        gate = _tree(rng, list(range(count)), _levels(rng, 2))
        if gate.order == order:
            return gate, count
    return Gate(order, list(range(count))), count


def _passage(gate: Gate, units: list[Unit]) -> Passage:
    rates, sizes = np.zeros((1, 1)), []
    for own in (unit.rates() for unit in units):
        rates = np.kron(rates, np.eye(len(own))) + np.kron(np.eye(len(rates)), own)
        sizes.append(len(own))
    counts = np.indices(sizes).reshape(len(units), -1)
    bad = [count >= unit.threshold for count, unit in zip(counts, units, strict=True)]
    return Passage.into(rates, gate.holds(bad))


def _priced(maker: _Units, depth: float, size: int) -> Draft:
    units = [maker.queue(depth) for _ in range(size)]
    sections, cost = _sections(units) | {"limits": {}}, 0.0
    for unit in units:
        price, weights = draws.around_one(maker.rng, 100), unit.law.equals[: unit.threshold + 1]
        sections["events"][f"{unit.name}_rise"]["block_cost"] = price
        sections["limits"][f"{unit.name}_room"] = {"usage": {unit.name: 1}, "capacity": unit.threshold}
        cost += price * unit.up * float(weights[-1] / weights.sum())
    description = f"{size} {', '.join(maker.kinds)} with priced limits"
    return Draft(sections, cost, description, _states(units), ordinary=maker.ordinary)


def _sections(units: list[Unit]) -> dict:
    events = {name: event for unit in units for name, event in unit.events().items()}
    return {"counters": {unit.name: 0 for unit in units}, "events": events}


def _states(units: list[Unit]) -> float:
    return math.prod(unit.threshold + 1.0 for unit in units)
