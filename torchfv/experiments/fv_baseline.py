"""The Monte Carlo baseline of the Fleming-Viot papers."""

import numpy as np

from torchfv.estimators.fv.occupation import Occupation
from torchfv.estimators.fv.run import Runner


def trajectory(runner: Runner, events: int, rng: np.random.Generator) -> Occupation:
    """One chain of `events` steps from the rim of the absorption set, less its burn-in."""
    burn_in = runner.options.burn_in
    path = runner.mover.wander(runner.start(rng)[:, None], max(events, burn_in + 1), int(rng.integers(2**63)))
    return Occupation.counted(path.sites, path.index[burn_in:-1])
