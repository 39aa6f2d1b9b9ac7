"""Times whole commands, from the shell to the exit: `python benchmarks/startup.py`."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TRAIN = Path(__file__).resolve().parents[1] / "train.py"
COMMANDS = {"--help": ["--help"], "a config error": ["env.arrival_rate=-1"], "the default command": []}
REPEATS = 3


def measure(arguments: list[str], folder: str) -> tuple[float, float]:
    """Return the wall and CPU seconds of one command, with Numba's cache in `folder`."""
    environment = os.environ | {"NUMBA_CACHE_DIR": folder}
    wall, cpu = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(
        [sys.executable, TRAIN, *arguments], cwd=folder, env=environment, capture_output=True
    )
    if done.returncode not in (0, 2):
        sys.exit(done.stderr.decode())
    return time.perf_counter() - wall, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        runs = {"the first run, which compiles": [measure([], folder)]}
        runs |= {name: [measure(keys, folder) for _ in range(REPEATS)] for name, keys in COMMANDS.items()}
    for name, times in runs.items():
        wall, cpu = map(statistics.median, zip(*times, strict=True))
        print(f"{name:<32}{wall:6.2f} s wall {cpu:6.2f} s CPU")


if __name__ == "__main__":
    main()
