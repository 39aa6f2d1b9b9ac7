"""Accuracy, cost and honesty of control variates.

python benchmarks/values.py [defaults] [command] [bases] [coverage] [train]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from fractions import Fraction
from pathlib import Path

import numpy as np

import torchfv
from torchfv.envs import MarkovChain, gamblers_ruin, loss_network
from torchfv.exact.chains import chain_values
from torchfv.policies import Threshold

STATES = [1, 7, 13, 19]


def ruin_errors(size: int, win: float, values: list[float], gradient: list[float]) -> str:
    """The largest errors against the closed form, which is worked out in rational numbers."""
    p = Fraction(win)
    ratio = (1 - p) / p
    if ratio == 1:
        truth = [(1 - i / size, -2 * i * (size - i) / size) for i in range(size + 1)]
    else:
        last = ratio**size
        truth = [
            (
                float((ratio**i - last) / (1 - last)),
                float(
                    (size * (1 - ratio**i) * last - i * (1 - last) * ratio**i)
                    / ((1 - last) ** 2 * p * (1 - p))
                ),
            )
            for i in range(size + 1)
        ]
    value, slope = abs(np.column_stack([values, gradient]) - truth).max(0)
    return f"V {value:.0e}  gradient {slope:.0e}"


def defaults() -> None:
    """Wanted: V within 1e-13 and the gradient within 1e-11."""
    torchfv.evaluate(gamblers_ruin(2))
    for size in (2, 5, 20, 50, 100, 200):
        for win in (0.1, 0.499999, 0.5, 0.51, 0.9):
            start = time.process_time()
            result = torchfv.evaluate(gamblers_ruin(size, win))
            print(
                f"size {size:3}  p {win:<8}  CPU {time.process_time() - start:.2f} s  "
                f"{ruin_errors(size, win, result.values, result.gradient)}  "
                f"events {result.events:.0e}  converged {result.converged}"
            )


def command() -> None:
    """Wanted: the whole command in under 10 s."""
    script = Path(__file__).parents[1] / "train.py"
    for size, win in ((20, 0.51), (200, 0.5)):
        with tempfile.TemporaryDirectory() as folder:
            overrides = [
                "task=evaluate",
                "env=gamblers_ruin",
                f"env.size={size}",
                f"env.win_probability={win}",
            ]
            start = os.times()
            subprocess.run([sys.executable, script, *overrides], cwd=folder, check=True, capture_output=True)
            _, _, user, system, wall = np.subtract(os.times(), start)
            result = json.loads(next(Path(folder).rglob("result.json")).read_text())
        errors = ruin_errors(size, win, result["values"], result["gradient"])
        print(f"size {size:3}  p {win:<4}  wall {wall:.1f} s  CPU {user + system:.1f} s  {errors}")


def bases() -> None:
    """The paper's setting: the largest error after 10 rounds, as the median of 20 seeds."""
    chain = gamblers_ruin()
    truth = chain_values(chain)[STATES]
    for value, slope, trajectories in (
        ("exponential", None, 100),
        ("polynomial", None, 100),
        ("exponential", "exponential", 1000),
        ("polynomial", "exponential", 1000),
        ("exponential", "polynomial", 1000),
    ):
        options = {"features": value, "gradient_features": slope, "states": STATES}
        options |= {"trajectories": trajectories, "rounds": 10}
        runs = [torchfv.evaluate(chain, critic_options=options, seed=seed) for seed in range(20)]
        errors = np.median(
            [abs(np.column_stack([run.values, run.gradient]) - truth).max(0) for run in runs], 0
        )
        print(
            f"{value} / {slope}, {trajectories}: V {errors[0]:.1e}", f"gradient {errors[1]:.1e}" * bool(slope)
        )


def coverage() -> None:
    """How often the intervals hold the truth, over 100 seeds."""
    rewards = np.zeros((3, 3))
    rewards[:, 0], rewards[2, 0] = 1, 1e15
    failures = MarkovChain([[1 - 1e-6, 1e-6, 0], [1 - 1e-6, 0, 1e-6], [1, 0, 0]], rewards, 0.99)
    for name, chain, critic, options in (
        ("ruin, defaults", gamblers_ruin(), "control_variates", {}),
        ("ruin, cubic", gamblers_ruin(), "control_variates", {"states": STATES}),
        ("ruin", gamblers_ruin(), "monte_carlo", {"states": STATES, "trajectories": 1000}),
        ("ruin at p = 0.9", gamblers_ruin(20, 0.9), "monte_carlo", {"states": STATES, "trajectories": 1000}),
        ("two failures of 1e-6", failures, "monte_carlo", {"trajectories": 1000}),
    ):
        runs = [
            torchfv.evaluate(chain, critic=critic, critic_options=options, seed=seed) for seed in range(100)
        ]
        truth = chain_values(chain)[runs[0].states, 0]
        held = np.mean([(run.low <= truth) & (truth <= run.high) for run in runs])
        print(f"{critic}, {name}: coverage {held:.3f}, converged {sum(run.converged for run in runs)} of 100")


def train() -> None:
    """Wanted: the thresholds [4, 6]."""
    network = loss_network(servers=6, arrival_rates=[1, 5], service_rates=[2, 5 / 0.3], costs=[2e3, 2e4])
    for seed in range(10):
        start = time.process_time()
        policy = Threshold(network, [0.1, 0.1])
        result = torchfv.train(network, policy, critic="control_variates", seed=seed, threads=1)
        print(f"seed {seed}: {result.thresholds}  CPU {time.process_time() - start:.1f} s")


if __name__ == "__main__":
    checks = {check.__name__: check for check in (defaults, command, bases, coverage, train)}
    for name in sys.argv[1:] or checks:
        print(f"\n{name}: {checks[name].__doc__}")
        checks[name]()
