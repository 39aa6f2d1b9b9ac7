"""What each fast path gains: the work of one estimate without it, over the work with it.

python -m benchmarks.fast_paths [WORD ...] [--seconds 2] [--seeds 4]

A path that only makes events quicker is judged by the time of an event. One that lowers the variance is
judged by the square of the error after the same time. A path stays if it gains a third or more.
"""

import argparse
import statistics
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import torchfv
from benchmarks.systems import absent_staff, line_of_queues
from torchfv.engine.numba.fusion import Fused
from torchfv.engine.numba.move_order import move_order
from torchfv.envs import loss_network, mm1k, mm1k_control
from torchfv.policies import MLP, Linear, Threshold

LINK = partial(loss_network, 20, [3, 2], [1, 1], [1, 1000])
BUSY_LINK = partial(loss_network, 12, [3, 2], [1, 1], [1, 1000])
EIGHT = partial(loss_network, 30, [2.5] * 8, [1] * 8, [1] * 8)
STIFF = partial(loss_network, 20, [15_000, 2], [5000, 1], [1, 1])


class Path(NamedTuple):
    target: str
    """What to replace in order to turn it off, and with what."""
    without: Any
    system: Callable[[], Any]
    estimator: str = "mc"
    policy: Callable[[Any], Any] = lambda _: None
    backend: str = "auto"
    lowers_variance: bool = False
    slow: int = 1
    """How many times the seconds its system needs for an interval."""


def _order_without(**fields: Any) -> Callable[..., Any]:
    return lambda *arguments: move_order(*arguments)._replace(**fields)


def _absent(*_: Any) -> None:
    return None


COMPILED = "torchfv.engine.numba.engine"
PATHS = {
    "a fused step, plain chains": Path(f"{COMPILED}.fuse", lambda *_: Fused(), LINK),
    "a fused step, the ladder": Path(f"{COMPILED}.fuse", lambda *_: Fused(), LINK, "ladder"),
    "only stale instructions": Path(f"{COMPILED}.is_sparse", _absent, partial(line_of_queues, [1] * 150)),
    "steering moves": Path(
        f"{COMPILED}.move_order",
        _order_without(steering=np.arange(0)),
        partial(absent_staff, 100),
        "ladder",
        lowers_variance=True,
        slow=12,
    ),
    "clocks for slow falls": Path(
        f"{COMPILED}.move_order", _order_without(clocked=0), STIFF, "ladder", lowers_variance=True, slow=6
    ),
    "a compiled perceptron": Path("torchfv.engine.code.policy.neural_rule", _absent, EIGHT, policy=MLP),
    "a tabulated policy": Path("torchfv.engine.code.policy.MAX_TABULATED_STATES", 0, BUSY_LINK, policy=MLP),
    "an affine rule": Path(
        "torchfv.policies.Linear.affine_rule", _absent, EIGHT, policy=partial(Linear, features="scaled")
    ),
    "a growing cost in one instruction": Path(
        "torchfv.engine.code.compiler._growth",
        _absent,
        mm1k_control,
        "ladder",
        partial(Threshold, theta=20.5),
    ),
    "listed jumps": Path(
        "torchfv.estimators.fv.movers.MAX_LISTED_JUMPS", 0, partial(mm1k, capacity=25), "fv"
    ),
    "strata on torch": Path(
        "torchfv.engine.torch.noise.Noise.stratify",
        _absent,
        mm1k,
        "ladder",
        backend="torch",
        lowers_variance=True,
    ),
    "running sums as a product on torch": Path(
        "torchfv.engine.torch.dynamics._FEW_MOVES", 0, LINK, backend="torch"
    ),
}


def work(path: Path, off: bool, seconds: float, seed: int) -> float:
    system, seconds = path.system(), seconds * path.slow
    settings = {"estimator": path.estimator, "backend": path.backend, "max_seconds": seconds, "seed": seed}
    with patch(path.target, path.without) if off else nullcontext():
        found = torchfv.estimate(system, path.policy(system), rel_error=1e-6, threads=1, **settings)
    return found.cost_rate.rel_error**2 if path.lowers_variance else found.seconds / found.events


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--seconds", type=float, default=2)
    parser.add_argument("--seeds", type=int, default=4, help="for the paths that lower the variance")
    options = parser.parse_args()
    print("| path | gain |\n|---|---|")
    for name, path in PATHS.items():
        if any(word in name for word in options.words):
            seeds = range(options.seeds if path.lowers_variance else 1)
            gains = [
                work(path, True, options.seconds, s) / work(path, False, options.seconds, s) for s in seeds
            ]
            print(f"| {name} | {statistics.geometric_mean(gains):.2f} |", flush=True)


if __name__ == "__main__":
    main()
