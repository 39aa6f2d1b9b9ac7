"""Events a second on large networks and under a neural policy, each beside a peer in the same run.

python -m benchmarks.large [--seconds 0.7]        (needs the `bench` extra)
"""

import argparse
import time
from functools import partial

import numpy as np
import rebop
import torch

import torchfv
from benchmarks.systems import line_of_queues, peak_megabytes
from torchfv.engine.factory import make_engine
from torchfv.engine.walk import Band, Particles, Walk
from torchfv.envs import loss_network
from torchfv.estimators.burn_in import settle
from torchfv.policies import MLP, AcceptAll
from torchfv.runtime import Runtime

REPEATS = 3


def plain_rate(network: torchfv.Network, policy: torch.nn.Module, threads: int, seconds: float) -> float:
    """Of the plain chains of `mc` in steady state, with all their tallies."""
    runtime = Runtime(threads=threads)
    engine = make_engine(network, policy, runtime)
    groups = settle(engine, runtime, 2**12).deal(2, engine.chains, runtime.rng)
    walks = [Walk(Particles.at(chains), seed, steps=2000) for seed, chains in enumerate(groups)]
    events, begun = runtime.events, runtime.seconds
    while runtime.seconds < begun + seconds:
        engine.spread(lambda some: engine.walk(Band(), some), walks)
    return (runtime.events - events) / (runtime.seconds - begun)


def rebop_rate(count: int, seconds: float) -> float:
    model = rebop.Gillespie()
    model.add_reaction(1.0, [], ["q0"])
    for k in range(count):
        model.add_reaction(1.0, [f"q{k}"], [f"q{k + 1}"] if k + 1 < count else [])
    span, begun = 2e8 * seconds / (count + 1) ** 2, time.perf_counter()
    model.run({f"q{k}": 1 for k in range(count)}, tmax=span, nb_steps=1, rng=0, sparse=True)
    return span * (count + 1) / (time.perf_counter() - begun)


def forward_rate(seconds: float) -> float:
    """Of a bare 64 x 64 float32 perceptron on one thread, in batches that fit the cache."""
    torch.set_num_threads(1)
    layers = (
        torch.nn.Linear(8, 64),
        torch.nn.ReLU(),
        torch.nn.Linear(64, 64),
        torch.nn.ReLU(),
        torch.nn.Linear(64, 8),
    )
    module, states, passes, begun = torch.nn.Sequential(*layers), torch.rand(1024, 8), 0, time.perf_counter()
    with torch.no_grad():
        while time.perf_counter() < begun + seconds:
            passes += len(module(states))
    return passes / (time.perf_counter() - begun)


def rates(seconds: float) -> None:
    """Each rate is the best of its repeats, which take turns so that a slow spell of the machine hits all."""
    link, runs = loss_network(50, [2.5] * 8, [1] * 8, [1, 3, 10, 30, 100, 300, 1000, 3000]), {}
    for count in (30, 300):
        line = line_of_queues([1] * count)
        ours = partial(plain_rate, line, AcceptAll(line), 1)
        runs[f"{count} queues, one thread"] = ours, partial(rebop_rate, count)
    runs["8 classes under mlp, two threads"] = partial(plain_rate, link, MLP(link), 2), forward_rate
    repeats = [[[run(seconds) for run in pair] for pair in runs.values()] for _ in range(REPEATS)]
    print("| work | million events a second | the peer's | ratio |\n|---|---|---|---|")
    for name, (ours, peer) in zip(runs, np.max(repeats, axis=0), strict=True):
        print(f"| {name} | {ours / 1e6:.3g} | {peer / 1e6:.3g} | {ours / peer:.2g} |", flush=True)
    print(f"peak memory: {peak_megabytes():.0f} MB")


def finite_queues() -> None:
    """One slow queue among 100 loses nearly all that is lost: the others add a few millionths."""
    print(
        "\n| slow queue | full rooms | estimate / exact | events | seconds | peak MB |",
        "|---" * 6 + "|",
        sep="\n",
    )
    for slow, drops in ((0, True), (0, False), (50, True)):
        line = line_of_queues([2 if k == slow else 5 for k in range(100)], [20] * 100, drops)
        found = torchfv.estimate(line, max_seconds=60)
        ratio = found.cost_rate.value / (0.5**21 / (1 - 0.5**21))
        result = f"{ratio:.3f} ±{found.cost_rate.rel_error:.1%}{'' if found.converged else ', not converged'}"
        cells = f"{result} | {found.events:.1e} | {found.seconds:.0f} | {peak_megabytes():.0f}"
        print(f"| {slow + 1} | {'lose jobs' if drops else 'hold jobs back'} | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=0.7, help="for each measurement of a rate")
    seconds = parser.parse_args().seconds
    rates(seconds)
    finite_queues()


if __name__ == "__main__":
    main()
