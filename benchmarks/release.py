"""Seconds to a precision, beside another checkout of torchfv. The two take turns, so both feel a slow spell.

git worktree add ../before b322921 && python -m benchmarks.release ../before [NAME ...]
"""

import argparse
import os
import statistics
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent


def serve() -> None:
    """Estimate each system that is named on a line of the input, with the torchfv that is on the path."""
    from systems import REFERENCE

    import torchfv

    for line in sys.stdin:
        name, rel_error, seed = line.split()
        found = torchfv.estimate(REFERENCE[name](), rel_error=float(rel_error), seed=int(seed))
        print(found.seconds, found.events, flush=True)


def ask(server: subprocess.Popen, *question: object) -> list[float]:
    print(*question, file=server.stdin, flush=True)
    return [float(word) for word in server.stdout.readline().split()]


def main() -> None:
    from benchmarks.systems import REFERENCE

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(REFERENCE)}")
    parser.add_argument("--rel-error", type=float, default=0.02)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    servers = [
        subprocess.Popen(
            [sys.executable, "-c", "from release import serve; serve()"],
            cwd=HERE,
            env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for checkout in (HERE.parent, options.checkout)
    ]
    for server in servers:
        ask(server, "multi_link", 0.5, 0)  # loads the kernels
    print("| system | seconds | the other's | ratio | ratio of events |\n|---|---|---|---|---|")
    ratios = []
    for name in options.names or REFERENCE:
        runs = [[ask(one, name, options.rel_error, seed) for one in servers] for seed in range(options.seeds)]
        (ours, theirs), events = (
            [statistics.mean(run[side][part] for run in runs) for side in (0, 1)] for part in (0, 1)
        )
        ratios.append(ours / theirs)
        print(
            f"| `{name}` | {ours:.2f} | {theirs:.2f} | {ratios[-1]:.2f} | {events[0] / events[1]:.2f} |",
            flush=True,
        )
    print(f"| geometric mean | | | {statistics.geometric_mean(ratios):.2f} | |")
    for server in servers:
        server.communicate()


if __name__ == "__main__":
    main()
