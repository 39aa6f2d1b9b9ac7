"""Groups of like parts, written out part by part, which lump to a chain of the numbers down."""

from dataclasses import dataclass

from numpy.random import Generator

import torchfv
from benchmarks.large_systems import draws
from benchmarks.large_systems.case import TARGET, Case, Draft

SHARES = (1 / 3, 1 / 3, 1 / 3)


@dataclass(frozen=True)
class _Group:
    name: str
    size: int
    crews: int
    failure: float
    repair: float
    sharing: float
    """How much each part that is down adds to the others' rate of failure, as a share of it."""

    def counters(self, lumped: bool) -> list[str]:
        return [self.name] if lumped else [f"{self.name}{k}" for k in range(self.size)]

    def down(self, lumped: bool) -> str:
        return f"({' + '.join(self.counters(lumped))})"

    def events(self, lumped: bool, stress: str) -> dict:
        down, events = self.down(lumped), {}
        failure = f"{self.failure}{stress}" + (f" * (1 + {self.sharing} * {down})" if self.sharing else "")
        shared = f" * min(1, {self.crews} / max({down}, 1))" if self.crews < self.size else ""
        for name in self.counters(lumped):
            most = self.size if lumped else 1
            events[f"fail_{name}"] = {
                "rate": f"({most} - {name}) * {failure}" if lumped else failure,
                "when": f"{name} < {most}",
                "change": {name: 1},
            }
            events[f"mend_{name}"] = {"rate": f"{self.repair}{shared}", "per": name, "change": {name: -1}}
        return events


def draft(rng: Generator, question: str, depth: float, size: int | None = None) -> Draft:
    """A system of about `size` parts."""
    count = int(rng.choice([1, 2, 3], p=[0.4, 0.45, 0.15]))
    size = size or int(rng.integers(30, 80 if count < 3 else 37))
    sizes = (1 + rng.multinomial(size - count, [1 / count] * count)).tolist()
    kind = str(rng.choice(["sum", "or", "and"])) if count > 1 else "sum"
    order = min(round(draws.spread(rng, 3, 24)), size)
    needed = [min(max(order // count, 2) if kind == "and" else order, parts) for parts in sizes]
    shared, sharing, common = (rng.random(3) < [0.75, 0.5, 0.5]).tolist()
    groups, ordinary = [], shared or sharing or common
    for name, parts, least in zip("abc", sizes, needed, strict=False):
        crews, repair = int(rng.integers(1, 5)) if shared else parts, draws.around_one(rng, 10)
        decades = depth / {"sum": order, "or": least, "and": sum(needed)}[kind]
        failure = draws.rounded(repair * min(crews, least) / parts * 10**-decades * draws.around_one(rng, 2))
        growth = draws.spread(rng, 0.01, 0.2) if sharing else 0
        groups.append(_Group(name, parts, crews, failure, repair, growth))
        busiest = max(failure * (parts - k) * (1 + growth * k) for k in range(parts))
        ordinary &= failure >= 1e-7 and busiest <= 0.85 * crews * repair
    calming, stress = draws.spread(rng, 0.05, 2), f" * ({draws.spread(rng, 2, 30)} if storm else 1)"
    onset = draws.rounded(calming * draws.spread(rng, 1e-6, 1e-2))

    def sections(lumped: bool) -> dict:
        counters = {name: 0 for group in groups for name in group.counters(lumped)}
        events = {}
        for group in groups:
            events |= group.events(lumped, stress if common else "")
        if common:
            counters["storm"] = 0
            events["onset"] = {"rate": onset, "when": "storm < 1", "change": {"storm": 1}}
            events["calm"] = {"rate": calming, "change": {"storm": -1}}
        downs = [group.down(lumped) for group in groups]
        terms = [(" + ".join(downs), order)] if kind == "sum" else zip(downs, needed, strict=True)
        when = f" {kind} ".join(f"{term} >= {least}" for term, least in terms)
        return {"counters": counters, "events": events, "targets": {TARGET: {"when": when}}}

    horizon = draws.horizon(rng, 1 / min(one.repair for one in groups)) if question == "horizon" else None
    lumped = Case(0, "symmetric", question, torchfv.Network(**sections(True)), horizon, 0, "")
    traits = {"shared crews": shared, "load sharing": sharing, "a common cause": common}
    description = (
        f"{' + '.join(map(str, sizes))} like parts with {', '.join(filter(traits.get, traits))}; "
        f"{order if kind == 'sum' else f' {kind} '.join(map(str, needed))} down"
    )
    exact = lumped.ask(estimator="exact")[0].value
    return Draft(sections(False), exact, description, 2.0 ** (size + common), horizon, ordinary)
