"""Do the default estimator's intervals hold on large systems? Asks questions whose exact answers are known.

python -m benchmarks.large_calibration [--first 0] [--systems 100] [--step 1] [--seconds 60] [--log FILE]

The exact answers only judge the results: torchfv never sees them.
"""

import argparse
import json
import math
import statistics
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import torchfv
from benchmarks.calibration import REL_ERROR, SECONDS
from benchmarks.large_systems import FAMILIES, QUESTIONS, Case, generate


@dataclass(frozen=True)
class Run:
    seed: int
    family: str
    question: str
    exact: float
    converged: bool
    ratio: float
    """The estimate over the exact answer."""
    half_width: float
    """Over the estimate."""
    holds: bool
    seconds: float
    description: str
    warnings: list[str]

    @property
    def factor(self) -> float:
        return max(self.ratio, 1 / self.ratio) if self.ratio > 0 else math.inf

    def __str__(self) -> str:
        figures = f"{self.exact:.1e} x {self.ratio:<9.4g} +- {self.half_width:<6.1%} {self.seconds:5.1f} s"
        line = f"{self.seed:6} {self.family:9} {self.question:10} {figures}  {self.description}"
        return " | ".join([line, *self.warnings])


def run(case: Case, seconds: float = SECONDS, **settings: float | None) -> Run:
    """A case that torchfv refuses counts as one that did not converge."""
    began = time.perf_counter()
    try:
        answer, found = case.ask(rel_error=REL_ERROR, max_seconds=seconds, **settings)
        converged, spent, warnings = bool(found.converged), found.seconds, found.warnings
    except torchfv.InputError as error:
        answer, converged, warnings = torchfv.Interval(), False, [f"refused: {error}"]
        spent = time.perf_counter() - began
    return Run(
        case.seed,
        case.family,
        case.question,
        case.exact,
        converged,
        answer.value / case.exact,
        answer.rel_error,
        bool(answer.low <= case.exact <= answer.high),
        spent,
        case.description + (f"; by {case.horizon:g}" if case.horizon else ""),
        warnings,
    )


def row(name: str, runs: list[Run]) -> str:
    converged = [one for one in runs if one.converged]
    cells = [
        name,
        f"{len(converged)} of {len(runs)}",
        f"{sum(one.holds for one in converged)} of {len(converged)}",
        f"{max(one.factor for one in converged):.2f}" if converged else "",
        f"{statistics.median(one.seconds for one in runs):.1f}" if runs else "",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first system")
    parser.add_argument("--systems", type=int, default=100)
    parser.add_argument("--step", type=int, default=1, help="between seeds; 5 keeps to one family")
    parser.add_argument("--seconds", type=float, default=SECONDS)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--log", type=Path, help="keeps the runs; seeds that it has are not repeated")
    options = parser.parse_args()
    lines = options.log.read_text().splitlines() if options.log and options.log.exists() else []
    logged, runs = {entry["seed"]: Run(**entry) for entry in map(json.loads, lines)}, []
    for seed in range(options.first, options.first + options.step * options.systems, options.step):
        one = logged.get(seed)
        if one is None:
            one = run(generate(seed), options.seconds, threads=options.threads)
            print(one, flush=True)
            if options.log:
                with options.log.open("a") as log:
                    print(json.dumps(asdict(one)), file=log)
        runs.append(one)
    print("| systems | converged | intervals held | worst factor | median seconds |")
    print("|---|---|---|---|---|")
    for name in (*FAMILIES, *QUESTIONS):
        if chosen := [one for one in runs if name in (one.family, one.question)]:
            print(row(name, chosen))
    print(row("all", runs))


if __name__ == "__main__":
    main()
