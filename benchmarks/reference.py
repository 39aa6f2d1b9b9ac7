"""Estimates systems whose exact cost is known, with defaults, on both backends.

python -m benchmarks.reference [--backend torch] [NAME ...]
"""

import argparse
from functools import partial

import torchfv
from benchmarks.systems import REFERENCE, absent_staff, peak_megabytes
from torchfv.envs import loss_network

SYSTEMS = {
    **REFERENCE,
    "lines_32767": partial(loss_network, 32767, [32000], [1], [1]),
    "absent_staff": absent_staff,
    "absent_staff_and_stages": partial(absent_staff, stages=6),
    "stiff_link": partial(loss_network, 20, [3 * 5e4, 2], [5e4, 1], [1, 1]),
}
SAME_COST = {"absent_staff_and_stages": "absent_staff"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(SYSTEMS)}")
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--rel-error", type=float, default=0.05)
    options = parser.parse_args()
    print("| system | exact cost rate | estimate / exact | interval | events | seconds | peak MB |")
    print("|---|---|---|---|---|---|---|")
    for name in options.names or SYSTEMS:
        network = SYSTEMS[name]()
        exact = torchfv.estimate(SYSTEMS[SAME_COST.get(name, name)](), estimator="exact").cost_rate.value
        found = torchfv.estimate(
            network, backend=options.backend, rel_error=options.rel_error, max_seconds=60
        )
        interval = f"±{found.cost_rate.rel_error:.1%}" + ("" if found.converged else ", not converged")
        cells = f"{exact:.2e} | {found.cost_rate.value / exact:.3f} | {interval} | {found.events:.1e}"
        print(f"| `{name}` | {cells} | {found.seconds:.2f} | {peak_megabytes():.0f} |", flush=True)


if __name__ == "__main__":
    main()
