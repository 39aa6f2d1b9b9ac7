"""Networks drawn at random from the whole file format, with their exact values.

`python -m benchmarks.random_networks 8` prints the first eight as files. No shape is drawn as such: a network
is some stocks, some pools of units that move between modes, and events that take from and add to any of them.
Its capacities are then scaled to bring the cost near a value drawn between 1e-3 and 1e-60. Half of the
networks get unbounded stages, which leave the cost as it was and make the states too many to list.
"""

import contextlib
import math
import sys
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import yaml
from numpy.random import Generator

import torchfv

Entry = dict[str, Any]

MOST_STATES = 30_000
"""Of the part that is solved exactly. It keeps a draw to about a second."""
STAGES = ("downstream", "upstream", "long")
LONG_LINE, LONG_DEEPEST = 100, 12
"""A long line is downstream. So many stages make a large network, whose rarest costs would take minutes."""


@dataclass(frozen=True)
class Case:
    seed: int
    stages: str
    sections: Entry
    cost_rate: float
    probabilities: dict[str, float]
    """Of blocking each event, and of each target."""

    @property
    def network(self) -> torchfv.Network:
        return torchfv.Network(**self.sections)


@cache
def generate(seed: int, stages: str = "downstream", deepest: float = 60) -> Case:
    """The network of this seed, with a cost no lower than 10^-`deepest`. Odd seeds get `stages`."""
    rng, stages = np.random.default_rng(seed), stages if seed % 2 else "none"
    deepest = min(deepest, LONG_DEEPEST) if stages == "long" else deepest
    decades = rng.uniform(3, deepest)
    while True:
        draft = _Draft(rng)
        if stages == "upstream" and not _streams(draft.events):
            continue
        with contextlib.suppress(torchfv.InputError):  # It can get stuck, or starts outside a limit.
            if solved := _scaled(draft, decades, deepest):
                sections, exact = solved
                shares = {name: one.value for name, one in (exact.blocking | exact.targets).items()}
                return Case(seed, stages, _staged(sections, stages, rng), exact.cost_rate.value, shares)


class _Draft:
    """A network whose capacities are still open."""

    def __init__(self, rng: Generator) -> None:
        self.rng, self.events = rng, {}
        self.stocks = {
            f"s{k}": _spread(rng, 0.15, 1) for k in range(rng.choice([1, 2, 3], p=[0.35, 0.5, 0.15]))
        }
        self.modes: dict[str, int] = {}
        self.combinations = 1
        for pool in range(rng.choice([0, 1, 2], p=[0.3, 0.55, 0.15])):
            self._add_pool(f"p{pool}")
        for stock in self.stocks:
            self._add_event({stock: self._batch()}, _spread(rng, 0.05, 1.5))
            self._add_event({stock: -1}, _spread(rng, 0.5, 5))
        for _ in range(rng.integers(0, 3)):
            self._add_event(
                {self._any(self.stocks): self._batch() * int(rng.choice([-1, 1]))}, _spread(rng, 0.003, 3)
            )
        self.shared = self._usage() if len(self.stocks) > 1 and rng.random() < 0.3 else None
        self.target = self._usage() if rng.random() < 0.35 else None
        self.share, self.priced = rng.uniform(0.6, 0.95), self._any(self.stocks)
        for event in self.events.values():
            raises = [name for name, step in event["change"].items() if step > 0 and name in self.stocks]
            if (self.priced in raises and not self.target) or (raises and rng.random() < 0.15):
                event["block_cost"] = _spread(rng, 0.3, 3)

    def sections(self, size: int) -> Entry:
        room = self._room(size)
        limits = {name: {"usage": {name: 1}, "capacity": capacity} for name, capacity in room.items()}
        sections = {"counters": dict.fromkeys(room, 0) | self.modes, "events": self.events, "limits": limits}
        if self.shared:
            limits["shared"] = {"usage": self.shared, "capacity": self._most(self.shared, room)}
        if self.target:
            sections["targets"] = {
                "bad": {"usage": self.target, "at_least": self._most(self.target, room), "cost": 1}
            }
        return sections

    def states(self, size: int) -> int:
        return self.combinations * math.prod(capacity + 1 for capacity in self._room(size).values())

    def _room(self, size: int) -> dict[str, int]:
        return {name: max(round(share * size), 3) for name, share in self.stocks.items()}

    def _most(self, usage: dict[str, int], room: dict[str, int]) -> int:
        return math.ceil(self.share * sum(max(weight, 0) * room[name] for name, weight in usage.items()))

    def _add_pool(self, name: str) -> None:
        """One unit that goes round many modes and may fall back to the first, or many units in two modes."""
        rng = self.rng
        units, count = (1, int(rng.integers(2, 11))) if rng.random() < 0.6 else (int(rng.integers(2, 13)), 2)
        modes, pace = [f"{name}m{k}" for k in range(count)], _spread(rng, 0.003, 30)
        self.modes |= dict.fromkeys(modes, 0) | {modes[0]: units}
        self.combinations *= math.comb(units + count - 1, units)
        onwards = _spread(rng, 0.03, 3)
        moves = [(k, (k + 1) % count, pace * onwards * _spread(rng, 0.5, 2)) for k in range(count - 1)]
        moves += [
            (k, 0, pace * _spread(rng, 0.5, 2))
            for k in range(1, count)
            if k == count - 1 or rng.random() < 0.7
        ]
        for source, target, rate in moves:
            rate *= _spread(rng, 1e-9, 1e-3) if source < target and rng.random() < 0.3 / count else 1
            event = {"rate": rate, "per": modes[source], "change": {modes[source]: -1, modes[target]: 1}}
            self.events[f"e{len(self.events)}"] = event | ({"servers": 1} if rng.random() < 0.2 else {})

    def _add_event(self, change: dict[str, int], rate: float) -> None:
        """An event that makes `change`, and may need or yield another stock and be paced by any counter."""
        rng, (own, step) = self.rng, next(iter(change.items()))
        others = [name for name in self.stocks if name != own]
        if others and rng.random() < 0.45:
            change[self._any(others)] = int(rng.choice([-1, 1]))
        event: Entry = {"rate": rate, "change": change}
        if self.modes and rng.random() < 0.5:
            event["per"] = self._any(self.modes)
        elif step < 0 and rng.random() < 0.4:
            event |= {"per": own, "rate": rate * _spread(rng, 0.05, 1)}
        elif others and rng.random() < 0.15:
            event |= {"per": self._any(others), "rate": rate * _spread(rng, 0.05, 1)}
        if "per" in event and rng.random() < 0.5:
            event["servers"] = int(rng.integers(1, 5))
        taken = {name: step for name, step in change.items() if step < 0}
        if 0 < len(taken) < len(change) and rng.random() < 0.5:
            event["on_block"] = taken
        elif not taken and others and rng.random() < 0.15:
            event["on_block"] = {self._any(others): 1}
        self.events[f"e{len(self.events)}"] = event

    def _usage(self) -> dict[str, int]:
        usage = {name: int(self.rng.choice([-1, 0, 1, 1, 2])) for name in self.stocks} | {
            self._any(self.stocks): 1
        }
        return {name: weight for name, weight in usage.items() if weight}

    def _batch(self) -> int:
        return 1 if self.rng.random() < 0.8 else int(self.rng.integers(2, 7))

    def _any(self, names: Any) -> str:
        return str(self.rng.choice(list(names)))


def _scaled(draft: _Draft, decades: float, deepest: float) -> tuple[Entry, torchfv.Estimate] | None:
    """Grow the capacities until the cost is within a fifth of `decades`, if it falls quickly enough."""
    size, tried = 8, (0, 0.0)
    for _ in range(6):
        if draft.states(size) > MOST_STATES:
            return None
        sections = draft.sections(size)
        exact = torchfv.estimate(torchfv.Network(**sections), estimator="exact")
        depth = -math.log10(exact.cost_rate.value) if exact.cost_rate.value > 0 else math.inf
        if abs(depth - decades) < decades / 5 and 3 <= depth <= deepest:
            return sections, exact
        slope = (depth - tried[1]) / (size - tried[0])
        if not 0.05 < slope < math.inf:
            return None
        tried, size = (size, depth), min(round(size + (decades - depth) / slope), 3 * size)
        if size < 4 or size == tried[0]:
            return None
    return None


def _streams(events: Entry) -> list[str]:
    """The events that are offered as Poisson streams and change nothing when they are blocked."""
    return [
        name
        for name, event in events.items()
        if "per" not in event and "on_block" not in event and min(event["change"].values()) > 0
    ]


def _staged(sections: Entry, stages: str, rng: Generator) -> Entry:
    """Add a line of infinite-server stages after an event, or before a Poisson stream.

    Upstream, the line's output is the same Poisson stream (Burke's theorem), yet the likeliest path to
    the cost goes through a crowd in the line.
    """
    if stages == "none":
        return sections
    count = LONG_LINE if stages == "long" else rng.integers(2, 7)
    events, line = dict(sections["events"]), [f"u{k}" for k in range(count)]
    name = str(rng.choice(_streams(events) if stages == "upstream" else list(events)))
    event = events[name]
    pace = (event["rate"] if stages == "upstream" else 1.0) / _spread(rng, 0.3, 3)
    for stage, following in zip(line, [*line[1:], None], strict=True):
        events[stage] = {
            "rate": pace,
            "per": stage,
            "change": {stage: -1} | ({following: 1} if following else {}),
        }
    if stages == "upstream":
        last = events.pop(line[-1])
        events[name] = event | last | {"change": event["change"] | last["change"], "on_block": last["change"]}
        events["source"] = {"rate": event["rate"], "change": {line[0]: 1}}
    else:
        events[name] = event | {"change": event["change"] | {line[0]: 1}}
    return sections | {"counters": sections["counters"] | dict.fromkeys(line, 0), "events": events}


def _spread(rng: Generator, low: float, high: float) -> float:
    """Uniform in the logarithm, to three digits."""
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.3g}")


if __name__ == "__main__":
    for case in map(generate, range(int(sys.argv[1]) if len(sys.argv) > 1 else 4)):
        print(f"--- # seed {case.seed}, exact cost rate {case.cost_rate:.6e}")
        print(yaml.safe_dump(case.sections, default_flow_style=None, sort_keys=False))
