"""How often the intervals of estimator=fv cover the exact cost."""

import argparse
from collections.abc import Iterator

from torch import nn

import torchfv
from torchfv.envs import loss_network, mm1k
from torchfv.exact.network import solve
from torchfv.policies import Threshold

REL_ERROR = 0.1


def cases() -> Iterator[tuple[torchfv.Network, nn.Module | None]]:
    yield mm1k(0.7, 1, 25), None
    yield mm1k(0.3, 1, 10), None
    yield loss_network(18, [3, 2], [1, 1], [1, 1000]), None
    six = loss_network(6, [1, 5], [2, 5 / 0.3], [2e3, 2e4])
    yield six, Threshold(six, [3, 5])
    events = {
        "arrive": {"rate": 1, "change": {"a": 1}, "block_cost": 1},
        "forward": {"rate": 2, "change": {"a": -1, "b": 1}, "on_block": {"a": -1}, "block_cost": 5},
        "leave": {"rate": 2.5, "change": {"b": -1}},
    }
    limits = {name: {"usage": {name: 1}, "capacity": size} for name, size in (("a", 14), ("b", 11))}
    yield torchfv.Network({"a": 0, "b": 0}, events, limits), None


def misses(survival: str, seeds: int) -> Iterator[float]:
    """For each run that converges, its error in half-widths on the side where the truth lies."""
    for network, policy in cases():
        truth = solve(network, policy).cost_rate
        for seed in range(seeds):
            options = {"survival": survival}
            result = torchfv.estimate(
                network, policy, estimator="fv", estimator_options=options, rel_error=REL_ERROR, seed=seed
            )
            cost = result.cost_rate
            if result.converged:
                yield (truth - cost.value) / ((cost.high if truth > cost.value else cost.low) - cost.value)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = parser.parse_args().seeds
    print(
        "| survival | converged | 95% intervals that hold | worst error, in half-widths |\n|---|---|---|---|"
    )
    for survival in ("weights", "killings", "cycles"):
        errors = list(misses(survival, seeds))
        runs, covered = seeds * len(list(cases())), sum(error <= 1 for error in errors)
        print(f"| `{survival}` | {len(errors)} of {runs} | {covered} | {max(errors):.1f} |", flush=True)


if __name__ == "__main__":
    main()
