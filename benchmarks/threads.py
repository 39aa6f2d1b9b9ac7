"""What a second core gains on the torch backend and for estimator=fv: `python -m benchmarks.threads`.

Cells are million events a second in a whole estimate, as the best of some turns. The first row, in million
bytes a second, shows what the machine gives to work that shares nothing. `--busy` measures beside a spinning
process for each core.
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

import torch
from torch import nn

import torchfv
from examples.own_policy import GatedPolicy
from examples.routing import Routing
from torchfv.envs import loss_network, mm1k


def perceptron(inputs: int, width: int, outputs: int, last: nn.Module) -> nn.Module:
    hidden = nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(width, outputs), last)


def hashing(threads: int) -> float:
    data, begun = bytes(10**8), time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(hashlib.sha512, [data] * 4))
    return 400 / (time.perf_counter() - begun)


def rate(system: Any, policy: nn.Module | None, events: float, threads: int, **settings: Any) -> float:
    result = torchfv.estimate(system, policy, rel_error=1e-5, max_events=events, threads=threads, **settings)
    return result.events / result.seconds / 1e6


def cases() -> dict[str, Callable[[int], float]]:
    """For each row, the rate on so many threads."""
    torch.manual_seed(0)
    link, routing = loss_network(30, [2.5] * 8, [1] * 8, [1] * 8), Routing()
    own, on_torch = perceptron(2, 64, 3, nn.Softmax(1)), partial(rate, backend="torch")
    return {
        "hashing, for comparison": hashing,
        "`ladder` on M/M/1/40, `backend=torch`": partial(on_torch, mm1k(capacity=40), None, 6e7),
        "`mc` on 8 classes, `backend=torch`": partial(on_torch, link, None, 6e7, estimator="mc"),
        "`mc` on 8 classes under `examples/own_policy.py`": partial(
            rate, link, GatedPolicy(8, 8), 3e7, estimator="mc"
        ),
        "`ladder` on the simulator `examples/routing.py`": partial(rate, routing, None, 4e7),
        "that under a 64 x 64 perceptron": partial(rate, routing, own, 2e7),
        "`fv` on M/M/1/25": partial(rate, mm1k(capacity=25), None, 4e7, estimator="fv"),
        "`fv` on 8 classes, too many states to list": partial(rate, link, None, 3e7, estimator="fv"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=2)
    parser.add_argument("--busy", action="store_true")
    parser.add_argument("words", nargs="*", default=[""], help="run only the rows that hold one of these")
    options = parser.parse_args()
    print("| work | one thread | two threads | ratio |\n|---|---|---|---|")
    with ExitStack() as stack:
        for _ in range(options.busy * (os.cpu_count() or 1)):
            stack.callback(subprocess.Popen([sys.executable, "-c", "while True: pass"]).kill)
        for name, case in cases().items():
            if any(word in name for word in options.words):
                turns = [(case(1), case(2)) for _ in range(options.turns)]
                one, two = map(max, zip(*turns, strict=True))
                print(f"| {name} | {one:.3g} | {two:.3g} | {two / one:.2f} |", flush=True)


if __name__ == "__main__":
    main()
