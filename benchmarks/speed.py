"""Events a second of torchfv beside rebop and Ciw, on the same systems in one run, and how it scales.

python -m benchmarks.speed [--seconds 3]        (needs the `bench` extra)

Only events that were really simulated count. torchfv draws no event for a blocked job, whose cost it accrues
as a rate, so it counts none.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import ciw
import rebop

import torchfv
from torchfv.envs import loss_network, mm1k

REPEATS = 3
CONFIGURATIONS = [
    ("mc", "numba", 1),
    ("mc", "numba", 2),
    ("ladder", "numba", 1),
    ("ladder", "numba", 2),
    ("mc", "torch", 1),
]


@dataclass(frozen=True)
class System:
    name: str
    network: torchfv.Network
    event_rate: float
    """Events per unit time in steady state, with which rebop's horizon is set."""
    reactions: Callable[[], tuple[rebop.Gillespie, dict[str, int]]]
    queues: Callable[[], ciw.network.Network]


def link_reactions() -> tuple[rebop.Gillespie, dict[str, int]]:
    """Mass action has no limits, so rebop runs this link without its 20 servers: less work, not more."""
    model = rebop.Gillespie()
    for name, rate in (("a", 3.0), ("b", 2.0)):
        model.add_reaction(rate, [], [name, "arrived"])
        model.add_reaction(1.0, [name], [])
    return model, {}


def queue_reactions() -> tuple[rebop.Gillespie, dict[str, int]]:
    model = rebop.Gillespie()
    model.add_reaction(0.7, [], ["jobs", "arrived"])
    model.add_reaction("jobs / (jobs + 1e-12)", ["jobs"], [])
    return model, {}


def link_queues() -> ciw.network.Network:
    return ciw.create_network(
        arrival_distributions={"a": [ciw.dists.Exponential(3)], "b": [ciw.dists.Exponential(2)]},
        service_distributions={"a": [ciw.dists.Exponential(1)], "b": [ciw.dists.Exponential(1)]},
        number_of_servers=[20],
        queue_capacities=[0],
    )


def queue_queues() -> ciw.network.Network:
    return ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(0.7)],
        service_distributions=[ciw.dists.Exponential(1)],
        number_of_servers=[1],
        queue_capacities=[199],
    )


SYSTEMS = [
    System(
        "20 servers, 2 classes", loss_network(20, [3, 2], [1, 1], [1, 1000]), 10, link_reactions, link_queues
    ),
    System("M/M/1/200", mm1k(capacity=200), 1.4, queue_reactions, queue_queues),
]


def rebop_rate(system: System, seconds: float) -> float:
    model, start = system.reactions()
    begun = time.perf_counter()
    run = model.run(start, tmax=4e7 * seconds / system.event_rate, nb_steps=1, rng=0)
    elapsed = time.perf_counter() - begun
    counts = {name: int(values[-1]) for name, values in run.data_vars.items()}
    arrived = counts.pop("arrived")
    return (2 * arrived - sum(counts.values())) / elapsed


def ciw_rate(system: System, seconds: float) -> float:
    ciw.seed(0)
    simulation = ciw.Simulation(system.queues())
    begun = time.perf_counter()
    simulation.simulate_until_max_time(3e4 * seconds / system.event_rate)
    elapsed = time.perf_counter() - begun
    served = len(simulation.get_all_records(only=["service"]))
    return (simulation.nodes[0].number_of_individuals + served) / elapsed


def torchfv_rate(system: System, seconds: float, **settings: object) -> float:
    """A whole estimate, pilot and tallies included, at a precision that it cannot reach in the time."""
    found = torchfv.estimate(system.network, rel_error=1e-6, max_seconds=seconds, **settings)
    return found.events / found.seconds


def rates(seconds: float) -> None:
    """Each rate is the best of its repeats, which take turns so that a slow spell of the machine hits all."""
    print("| system | simulator | million events a second | times rebop |\n|---|---|---|---|")
    for system in SYSTEMS:
        runs = {
            "rebop": partial(rebop_rate, system, seconds / 2),
            "Ciw": partial(ciw_rate, system, seconds / 2),
        }
        for estimator, backend, threads in CONFIGURATIONS:
            settings = {"estimator": estimator, "backend": backend, "threads": threads}
            runs[f"{estimator}, {backend}, threads={threads}"] = partial(
                torchfv_rate, system, seconds, **settings
            )
        repeats = [{name: run() for name, run in runs.items()} for _ in range(REPEATS)]
        best = {name: max(repeat[name] for repeat in repeats) for name in runs}
        for name, rate in best.items():
            print(f"| {system.name} | {name} | {rate / 1e6:.4g} | {rate / best['rebop']:.3g} |", flush=True)


def precision() -> None:
    print("\n| system | wanted | reached | estimate / exact | events | seconds |\n|---|---|---|---|---|---|")
    for capacity, wanted in ((200, 0.05), (642, 0.1)):
        found = torchfv.estimate(mm1k(capacity=capacity), rel_error=wanted)
        exact, blocking = 0.3 * 0.7**capacity, found.blocking["arrival"]
        print(
            f"| M/M/1/{capacity}, p = {exact:.1e} | {wanted:.0%} | {blocking.rel_error:.1%} "
            f"| {blocking.value / exact:.3f} | {found.events:.2g} | {found.seconds:.2f} |"
        )


def scaling() -> None:
    """Each length runs in a process of its own, so that its peak memory, read on Linux, is its own."""
    print("\n| M/M/1/200, events | seconds | peak MB |\n|---|---|---|")
    for events in (1e9, 1e10):
        code = (
            "import torchfv\n"
            "queue = torchfv.envs.mm1k(capacity=200)\n"
            f"found = torchfv.estimate(queue, rel_error=1e-6, max_events={events})\n"
            "peak = int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1024\n"
            "print(f'| {found.events:.2g} | {found.seconds:.1f} | {peak:.0f} |')"
        )
        print(subprocess.check_output([sys.executable, "-c", code], text=True), end="", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3.0, help="for each measurement of a rate")
    rates(parser.parse_args().seconds)
    precision()
    scaling()
