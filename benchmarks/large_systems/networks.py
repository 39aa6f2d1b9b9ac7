"""Open Jackson networks and infinite-server networks with random routing."""

import math
from functools import reduce
from operator import add

import numpy as np
from numpy.random import Generator
from scipy import linalg, optimize

from benchmarks.large_systems import draws
from benchmarks.large_systems.case import TARGET, Draft
from benchmarks.large_systems.laws import Law, at_least

SHARES = (0.75, 0.25, 0)


class _Stations:
    """Stations whose loads are drawn, and whose speeds follow from the flows."""

    def __init__(self, rng: Generator, size: int, infinite: bool) -> None:
        self.size, self.infinite = size, infinite
        self.shape = str(rng.choice(["line", "branches", "feedback"]))
        self.arrivals, self.routes = np.eye(size)[0], np.eye(size, k=1)
        self.leaves = np.eye(size)[-1]
        for k in range(size) if self.shape != "line" else ():
            if k and rng.random() < 0.2:
                self.arrivals[k] = draws.spread(rng, 0.1, 1)
            if k + 2 < size and rng.random() < 0.4:
                self.routes[k, rng.integers(k + 2, size)] = rng.uniform(0.2, 1)
            if k and self.shape == "feedback" and (rng.random() < 0.3 or k == size - 1):
                self.routes[k, rng.integers(k)] = rng.uniform(0.1, 0.6)
            if rng.random() < 0.25:
                self.leaves[k] += rng.uniform(0.05, 0.5)
        totals = self.routes.sum(1) + self.leaves
        self.routes, self.leaves = self.routes / totals[:, None], self.leaves / totals
        self.flows = np.linalg.solve(np.eye(size) - self.routes.T, self.arrivals)
        self.loads = np.array(
            [draws.spread(rng, 0.3, 6) if infinite else draws.load(rng) for _ in range(size)]
        )

    @property
    def label(self) -> str:
        return f"{self.size} {'infinite-server' if self.infinite else 'Jackson'} stations ({self.shape})"

    @property
    def ordinary(self) -> bool:
        return bool(self.flows.max() <= 30 * self.flows.min())

    def law(self, k: int) -> Law:
        return (Law.poisson if self.infinite else Law.geometric)(self.loads[k])

    def states(self, named: list[int], chance: float) -> float:
        """Of the stations that lead to those `named`, counting each as far as it gets with this chance."""
        leads = np.isin(np.arange(self.size), named)
        for _ in range(self.size):
            leads |= self.routes @ leads > 0
        return math.prod(float((self.law(k).at_least >= chance).sum()) for k in np.flatnonzero(leads))

    def departures(self, time: float) -> float:
        """The mean number that have left an infinite-server network by `time`, from empty."""
        speeds, drift = self.flows / self.loads, np.zeros((self.size + 2, self.size + 2))
        drift[0, 1:-1], drift[1:-1, -1] = self.arrivals, speeds * self.leaves
        drift[1:-1, 1:-1] = speeds[:, None] * (self.routes - np.eye(self.size))
        return float(linalg.expm(drift * time)[0, -1])

    def sections(self, when: str, tally: dict[str, int]) -> dict:
        """`tally` is what a departure adds to counters of its own."""
        events = {}
        for k in range(self.size):
            if self.arrivals[k]:
                events[f"enter{k}"] = {"rate": float(self.arrivals[k]), "change": {f"s{k}": 1}}
            moves = {f"move{k}_{j}": (share, {f"s{j}": 1}) for j, share in enumerate(self.routes[k])}
            for name, (share, change) in (moves | {f"leave{k}": (self.leaves[k], tally)}).items():
                if share:
                    rate = float(share * self.flows[k] / self.loads[k])
                    events[name] = {"rate": rate, "change": {f"s{k}": -1} | change}
                    events[name] |= {"per": f"s{k}"} if self.infinite else {}
        counters = dict.fromkeys([*(f"s{k}" for k in range(self.size)), *tally], 0)
        return {"counters": counters, "events": events, "targets": {TARGET: {"when": when}}}


def draft(rng: Generator, question: str, depth: float, size: int | None = None) -> Draft:
    """A network of `size` stations."""
    size = size or int(rng.integers(5, 41))
    stations = _Stations(rng, size, infinite=question == "horizon" or rng.random() < 0.35)
    return (_departures if question == "horizon" else _crowds)(rng, stations, depth)


def _crowds(rng: Generator, stations: _Stations, depth: float) -> Draft:
    """In the long run the stations are independent, by the product form."""
    kind = str(rng.choice(["one", "sum", "or", "and"]))
    most = {"one": 1, "and": min(5, stations.size)}.get(kind, stations.size)
    named = sorted(rng.choice(stations.size, rng.integers(min(2, most), most + 1), replace=False).tolist())
    each = depth / len(named) if kind == "and" else depth
    if not stations.infinite:
        stations.loads[named] = [draws.load(rng, each) for _ in named]
    terms = {f"s{k}": stations.law(k) for k in named}
    if kind == "sum":
        terms = {" + ".join(terms): reduce(add, terms.values())}
    thresholds = {term: law.threshold(each + rng.uniform(-0.7, 0.7)) for term, law in terms.items()}
    chances = [law.at_least[thresholds[term]] for term, law in terms.items()]
    exact = at_least(len(terms) if kind == "and" else 1, chances)
    when = f" {kind} ".join(f"{term} >= {threshold}" for term, threshold in thresholds.items())
    return Draft(
        stations.sections(when, {}),
        exact,
        f"{stations.label}, {when if kind == 'one' else f'{kind} of {len(named)}'}",
        stations.states(named, exact),
        ordinary=stations.ordinary and max(thresholds.values()) <= draws.MOST_THRESHOLD,
    )


def _departures(rng: Generator, stations: _Stations, depth: float) -> Draft:
    """Jobs come as a Poisson stream and move independently, so the number that have left is Poisson."""
    mean = draws.spread(rng, 0.5, 40)
    latest = (mean + stations.loads.sum() + 1) / stations.arrivals.sum()
    horizon = draws.rounded(optimize.brentq(lambda time: stations.departures(time) - mean, 0, latest))
    law = Law.poisson(stations.departures(horizon))
    threshold = law.threshold(depth)
    exact = float(law.at_least[threshold])
    return Draft(
        stations.sections(f"gone >= {threshold}", {"gone": 1}),
        exact,
        f"{stations.label}, {threshold} departures where {mean} are expected",
        stations.states(list(range(stations.size)), exact) * threshold,
        horizon,
        stations.ordinary and threshold <= draws.MOST_THRESHOLD,
    )
