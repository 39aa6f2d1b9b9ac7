"""How near the learners come to the optimum with their defaults, judged by exact solvers.

python -m benchmarks.learning [CASE ...] [--policies linear mlp] [--seeds 10] [--threads 2]
"""

import argparse
import resource
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import torchfv
from benchmarks import routing_exact
from examples.routing import Routing
from torchfv import Network, Training
from torchfv.envs import loss_network, mm1k_control
from torchfv.exact.network import optimum, solve
from torchfv.policies import Threshold
from torchfv.policies.factory import build_policy

EIGHT_COSTS = [1, 3, 10, 30, 100, 300, 1000, 3000]


def link(capacity: int, sizes: list[int], loads: list[float], costs: list[float]) -> Network:
    """Calls of several sizes on one link."""
    usage = {f"size_{size}": size for size in sizes}
    events: dict[str, dict[str, Any]] = {}
    for name, load, cost in zip(usage, loads, costs, strict=True):
        events[f"{name}_call"] = {"rate": load, "change": {name: 1}, "block_cost": cost, "controlled": True}
        events[f"{name}_end"] = {"rate": 1, "per": name, "change": {name: -1}}
    return Network(dict.fromkeys(usage, 0), events, {"link": {"usage": usage, "capacity": capacity}})


def best_reservation(servers: int, rate: float, costs: list[int]) -> float:
    """The optimum for classes with equal rates and unit service, which admit below a total each."""

    def cost(totals: np.ndarray) -> float:
        admitted = np.arange(servers + 1) < totals[:, None]
        weights = np.cumprod(np.r_[1, rate * admitted.sum(0)[:-1] / np.arange(1, servers + 1)])
        return float(rate * np.array(costs) @ ~admitted @ weights / weights.sum())

    totals, moves = np.full(len(costs), servers), np.eye(len(costs), dtype=int)
    while cost(best := min(np.minimum(totals + np.vstack([moves, -moves]), servers), key=cost)) < cost(
        totals
    ):
        totals = best
    return cost(totals)


SIX = partial(loss_network, 6, [1, 5], [2, 5 / 0.3], [2e3, 2e4])
THRESHOLDS: dict[str, tuple[Callable[[], Network], float, list[int]]] = {
    "queue": (mm1k_control, 28.1, [17]),
    "queue_from_below": (mm1k_control, 0.1, [17]),
    "deep_queue": (partial(mm1k_control, x_ref=60), 90.1, [59]),
    "deep_queue_from_below": (partial(mm1k_control, x_ref=60), 0.1, [59]),
    "six_servers": (SIX, 0.1, [4, 6]),
}
SYSTEMS: dict[str, Callable[[], Any]] = {
    "twenty_servers": partial(loss_network, 20, [3, 2], [1, 1], [1, 1000]),
    "scaled_costs": partial(loss_network, 20, [3, 2], [1, 1], [1e6, 1e9]),
    "three_classes": partial(loss_network, 18, [2, 1.5, 1], [1, 1, 1], [1, 30, 1000]),
    "unequal_service": partial(loss_network, 16, [1, 3, 2], [0.5, 2, 4], [1, 20, 500]),
    "multi_rate": partial(link, 40, [1, 4], [4, 1], [1, 300]),
    "far_apart_costs": partial(loss_network, 30, [3, 1], [1, 1], [1, 1e8]),
    "routing": Routing,
    "eight_classes": partial(loss_network, 50, [2.5] * 8, [1] * 8, EIGHT_COSTS),
}
POLICIES = {
    "linear": ("torchfv.policies.Linear", {}),
    "scaled": ("torchfv.policies.Linear", {"features": "scaled"}),
    "mlp": ("torchfv.policies.MLP", {}),
    "own": ("examples.own_policy.GatedPolicy", {}),
}


def excess(case: str, system: Any, training: Training) -> float:
    """The learned policy's cost over the optimum, less one."""
    if case == "routing":
        return routing_exact.cost_rate(system, training.policy) / routing_exact.optimum(system).cost_rate - 1
    if case == "eight_classes":  # Too large to solve: its cost is the estimate on fresh samples.
        return training.cost_rate.value / best_reservation(50, 2.5, EIGHT_COSTS) - 1
    return solve(system, training.policy).cost_rate / optimum(system).cost_rate - 1


def measure(
    label: str, seeds: range, run: Callable[[int], Training], judge: Callable[[Training], str]
) -> None:
    """Print one line: the verdict on each seed, and the median effort."""
    runs, seconds = [], []
    for seed in seeds:
        start = time.process_time()
        runs.append(run(seed))
        seconds.append(time.process_time() - start)
    print(
        f"{label:24} {' '.join(judge(one) for one in runs)} | "
        f"converged {sum(one.converged for one in runs)}/{len(runs)}, "
        f"{statistics.median(len(one.history) for one in runs):.0f} updates, "
        f"{statistics.median(one.events for one in runs):.1e} events, "
        f"CPU {statistics.median(seconds):.1f} s, "
        f"wall {statistics.median(one.seconds for one in runs):.1f} s, "
        f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB",
        flush=True,
    )


def thresholds(case: str, seeds: range, threads: int | None) -> None:
    make, theta, best = THRESHOLDS[case]
    measure(
        case,
        seeds,
        lambda seed: torchfv.train(make(), Threshold(make(), theta), seed=seed, threads=threads),
        lambda training: "ok" if training.thresholds == best else str(training.thresholds),
    )


def modules(case: str, policy: str, seeds: range, threads: int | None) -> None:
    system = SYSTEMS[case]()
    measure(
        f"{case} {policy}",
        seeds,
        lambda seed: torchfv.train(
            system, build_policy(system, *POLICIES[policy], seed), seed=seed, threads=threads
        ),
        lambda training: f"{excess(case, system, training):+.1%}",
    )


def main() -> None:
    cases = [*THRESHOLDS, *SYSTEMS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all of: {', '.join(cases)}")
    parser.add_argument("--policies", nargs="+", choices=POLICIES, default=["linear", "mlp"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(cases):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    for case in options.cases or cases:
        if case in THRESHOLDS:
            thresholds(case, seeds, options.threads)
        else:
            for policy in options.policies:
                modules(case, policy, seeds, options.threads)


if __name__ == "__main__":
    main()
