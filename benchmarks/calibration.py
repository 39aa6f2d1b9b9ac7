"""Do the ladder's intervals hold? Estimates random networks whose exact values are known.

python -m benchmarks.calibration [--networks 54] [--seeds 3] [--first 0] [--verbose]
"""

import argparse
import math
import statistics
from collections import defaultdict
from dataclasses import dataclass

import torchfv
from benchmarks.random_networks import Case, generate


@dataclass(frozen=True)
class Run:
    case: Case
    estimate: torchfv.Estimate

    @property
    def intervals(self) -> list[tuple[torchfv.Interval, float]]:
        """The cost rate first, then every probability that has an estimate, each with its exact value."""
        found, case = self.estimate, self.case
        pairs = [(found.cost_rate, case.cost_rate)]
        pairs += [(found.blocking[name], value) for name, value in case.blocking.items()]
        pairs += [(found.targets[name], value) for name, value in case.targets.items()]
        return [pairs[0], *(pair for pair in pairs[1:] if math.isfinite(pair[0].value))]


def miss(interval: torchfv.Interval, exact: float) -> float:
    """The error in half-widths, with room for rounding where the interval has no width."""
    return (interval.value - exact) / ((interval.high - interval.low) / 2 + 1e-9 * abs(exact))


def covers(interval: torchfv.Interval, exact: float) -> bool:
    return interval.low * (1 - 1e-9) <= exact <= interval.high * (1 + 1e-9)


def row(name: str, runs: list[Run]) -> str:
    converged = [run for run in runs if run.estimate.converged]
    costs = [run.intervals[0] for run in converged]
    others = [pair for run in converged for pair in run.intervals[1:]]
    seconds = [run.estimate.seconds for run in runs]
    rarities = [run.case.probability for run in runs]
    cells = [
        name,
        f"{max(rarities):.0e} to {min(rarities):.0e}",
        f"{len(converged)}/{len(runs)}",
        f"{sum(covers(*pair) for pair in costs)}/{len(costs)}",
        f"{sum(covers(*pair) for pair in others)}/{len(others)}",
        f"{max((abs(miss(*pair)) for pair in costs + others), default=math.nan):.2f}",
        f"{statistics.median(seconds):.1f}, {max(seconds):.1f}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=54)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first network")
    parser.add_argument("--step", type=int, default=1, help="between the seeds of the networks")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--verbose", action="store_true", help="print every run")
    options = parser.parse_args()
    shapes = defaultdict(list)
    for number in range(options.first, options.first + options.step * options.networks, options.step):
        case = generate(number)
        for seed in range(options.seeds):
            settings = {"threads": options.threads, "backend": options.backend, "max_seconds": 60}
            run = Run(
                case, torchfv.estimate(case.network, rel_error=0.1, seed=1000 * number + seed, **settings)
            )
            shapes[case.shape].append(run)
            if options.verbose:
                found, misses = run.estimate, " ".join(f"{miss(*pair):+.1f}" for pair in run.intervals)
                print(
                    f"{case.name:28} p={case.probability:.0e} {found.events:.1e} events",
                    f"{found.seconds:5.1f} s ±{found.cost_rate.rel_error:.3f} misses {misses}",
                    *found.warnings,
                    flush=True,
                )
    print(
        "| shape | probabilities | converged | cost covered | probabilities covered | worst miss | seconds |"
    )
    print("|---|---|---|---|---|---|---|")
    for shape, runs in shapes.items():
        print(row(shape, runs))
    print(row("**all**", [run for runs in shapes.values() for run in runs]))


if __name__ == "__main__":
    main()
