"""How often the intervals of `reach` cover the exact answer.

python -m benchmarks.reach_coverage [--seeds 24] [WORD ...]        (only the rows that hold such a word)
"""

import argparse
import time

import torchfv

REL_ERROR = 0.1


def network(target: str, counters: dict[str, int], **events: tuple) -> torchfv.Network:
    """Each event is its rate, its change and, if it has one, its condition."""
    rows = {name: dict(zip(("rate", "change", "when"), row, strict=False)) for name, row in events.items()}
    return torchfv.Network(counters, rows, targets={"t": {"when": target}})


SHARDS = network("n >= 4", {"n": 0}, fail=("(20 - n) * 0.00405", {"n": 1}), mend=("n * 365 / 6.5", {"n": -1}))
QUEUE = network("n >= 30", {"n": 0}, arrive=(0.6, {"n": 1}), leave=(1, {"n": -1}))
TANDEM = network(
    "b >= 12",
    {"a": 0, "b": 0},
    arrive=(1, {"a": 1}, "a < 20"),
    forward=(2, {"a": -1, "b": 1}),
    leave=(3, {"b": -1}),
)
PAIRS = network("n >= 70", {"n": 30}, make=(1, {"n": 1}), vanish=("0.0005 * n * (n - 1)", {"n": -2}))
COUNT = network("n >= 700", {"n": 0}, tick=(1, {"n": 1}))
FLAWED = network(
    "n >= 16",
    {"n": 0, "new": 1},
    flaw=(1, {"n": 16}, "new"),
    prove=(1, {"new": -1}),
    arrive=(0.4, {"n": 1}, "not new"),
    leave=(1, {"n": -1}),
)
DORMANT = network(
    "n >= 20",
    {"n": 0, "asleep": 1},
    wake=(5e-8, {"asleep": -1}),
    arrive=(0.4, {"n": 1}, "not asleep"),
    leave=(1, {"n": -1}),
)
WORN = network(
    "n >= 16",
    {"n": 0, "age": 0},
    wear=(5e-4, {"age": 1}, "age < 4"),
    arrive=("0.405 if age == 4 else 0.4", {"n": 1}),
    leave=(1, {"n": -1}),
)
BACKLOG = network("n >= 30", {"n": 20}, arrive=(0.6, {"n": 1}), leave=(1, {"n": -1}))

CASES = {
    "20 shards lose four": (SHARDS, (None, 0.05, 10)),
    "a queue reaches 30": (QUEUE, (None, 40, 1e5)),
    "the second of two queues reaches 12": (TANDEM, (None, 10, 1e4)),
    "a population of 30 reaches 70": (PAIRS, (None, 100)),
    "a count reaches 700": (COUNT, (None,)),
    "a queue that is flawed half of the time": (FLAWED, (None, 3e6)),
    "a queue that first lies dormant": (DORMANT, (None,)),
    "a queue that wears a little": (WORN, (6000,)),
    "a queue that starts with a backlog": (BACKLOG, (2e5,)),
}


def row(system: torchfv.Network, horizon: float | None, seeds: int) -> str:
    """The exact answer, the runs that converge and that cover, the worst error, and the time of a run."""

    def ask(**options: object) -> tuple[torchfv.Interval, bool]:
        result = torchfv.reach(
            system, horizon=horizon, rel_error=REL_ERROR, threads=1, max_seconds=None, **options
        )
        return (result.reached or result.time_to)["t"], result.converged

    exact, begun = ask(estimator="exact")[0].value, time.process_time()
    errors = [
        (exact - found.value) / ((found.high if exact > found.value else found.low) - found.value)
        for found, converged in (ask(seed=seed) for seed in range(seeds))
        if converged
    ]
    covered, each = sum(error <= 1 for error in errors), (time.process_time() - begun) / seeds
    return f"{exact:.3g} | {len(errors)} | {covered} | {max(errors, default=0):.1f} | {each:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=24)
    parser.add_argument("words", nargs="*", default=[""])
    options = parser.parse_args()
    print("| target | horizon | exact | converged | cover | worst error, in half-widths | CPU seconds |")
    print("|---|---|---|---|---|---|---|")
    for name, (system, horizons) in CASES.items():
        for horizon in horizons:
            title = f"{name} | {'none' if horizon is None else f'{horizon:g}'}"
            if any(word in title for word in options.words):
                print(f"| {title} | {row(system, horizon, options.seeds)} |", flush=True)


if __name__ == "__main__":
    main()
