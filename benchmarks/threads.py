"""What a second thread gains on the torch backend and for estimator=fv: `python -m benchmarks.threads`.

Cells are million events a second, as the best of some turns. The torch rows time a round of plain chains, and
the `fv` rows a whole estimate. The first row, in million bytes a second, shows what the machine gives to work
that shares nothing. `--busy` measures beside a spinning process for each core.
"""

import argparse
import hashlib
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

import torchfv
from examples.own_policy import GatedPolicy
from examples.routing import Routing
from torchfv.engine.factory import make_engine
from torchfv.engine.walk import Band, Particles, Walk
from torchfv.envs import loss_network, mm1k
from torchfv.policies import AcceptAll
from torchfv.runtime import Runtime

CHAINS = 2**14
"""Of all the replicas of an estimate together."""


def perceptron(inputs: int, width: int, outputs: int, last: nn.Module) -> nn.Module:
    hidden = nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(width, outputs), last)


def hashing(threads: int) -> float:
    data, begun = bytes(10**8), time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(hashlib.sha512, [data] * 4))
    return 400 / (time.perf_counter() - begun)


def chains(system: Any, policy: nn.Module | None, steps: int, threads: int) -> float:
    runtime = Runtime(backend="torch", threads=threads)
    engine = make_engine(system, policy or AcceptAll(system), runtime)
    engine.walk(Band(), [Walk(Particles.at(np.repeat(engine.initial[:, None], CHAINS, 1)), 0, steps)])
    return runtime.events / runtime.seconds / 1e6


def fleming_viot(system: torchfv.Network, events: float, threads: int) -> float:
    result = torchfv.estimate(system, estimator="fv", rel_error=1e-4, max_events=events, threads=threads)
    return result.events / result.seconds / 1e6


def cases() -> dict[str, Callable[[int], float]]:
    """For each row, the rate on so many threads."""
    torch.manual_seed(0)
    link, routing = loss_network(50, [2.5] * 8, [1] * 8, [1] * 8), Routing()
    return {
        "hashing, for comparison": hashing,
        "8 classes on `backend=torch`": partial(chains, link, None, 100),
        "8 classes under `examples/own_policy.py`": partial(chains, link, GatedPolicy(8, 8), 40),
        "8 classes under a 64 x 64 perceptron": partial(chains, link, perceptron(8, 64, 8, nn.Sigmoid()), 30),
        "8 classes under 256 x 256": partial(chains, link, perceptron(8, 256, 8, nn.Sigmoid()), 8),
        "the simulator `examples/routing.py`": partial(chains, routing, None, 100),
        "that under a 64 x 64 perceptron": partial(chains, routing, perceptron(2, 64, 3, nn.Softmax(1)), 30),
        "`fv` on M/M/1/25": partial(fleming_viot, mm1k(capacity=25), 2e7),
        "`fv` on 8 classes, too many states to list": partial(fleming_viot, link, 4e6),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--busy", action="store_true")
    parser.add_argument("words", nargs="*", default=[""], help="run only the rows that hold one of these")
    options = parser.parse_args()
    print("| work | one thread | two threads | ratio |\n|---|---|---|---|")
    with ExitStack() as stack:
        for _ in range(options.busy * (os.cpu_count() or 1)):
            stack.callback(subprocess.Popen([sys.executable, "-c", "while True: pass"]).kill)
        for name, rate in cases().items():
            if any(word in name for word in options.words):
                turns = [(rate(1), rate(2)) for _ in range(options.turns)]
                one, two = map(max, zip(*turns, strict=True))
                print(f"| {name} | {one:.3g} | {two:.3g} | {two / one:.2f} |", flush=True)


if __name__ == "__main__":
    main()
