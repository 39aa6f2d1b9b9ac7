"""The first stage of the Fleming-Viot estimator: plain chains, and their cycles through absorption sets."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.columns import ARRIVALS
from torchfv.estimators.fv.movers import Mover, Stretch
from torchfv.estimators.fv.occupation import Occupation, OccupationSum
from torchfv.estimators.fv.particles import WINDOW_STAYS, check_budget
from torchfv.estimators.fv.sets import Absorption
from torchfv.runtime import Runtime


@dataclass(frozen=True)
class Cycles:
    inside: OccupationSum
    """The stays inside every absorption set."""
    entrances: list[OccupationSum]
    """For each set, the states at which chains left it: one step for each cycle."""
    killing_times: list[Floats] | None = None
    """For each set, how long each cycle stayed out of it, if the chain was timed."""


def steady_cycles(
    mover: Mover,
    absorption: Absorption,
    chains: Floats,
    steps: int,
    rng: np.random.Generator,
    runtime: Runtime,
) -> tuple[Cycles, Floats]:
    """Take `steps` steps with each of some chains in steady state; return the cycles and the chains' ends.

    Cycles cut by either end are kept, so entrances over time is unbiased for the rate of cycles.
    """
    cycles = Cycles(
        OccupationSum(absorption.height, rng),
        [OccupationSum(absorption.height, rng) for _ in absorption.sets],
    )
    length = max(WINDOW_STAYS // chains.shape[1], 1)
    for done in range(0, steps, length):
        check_budget(runtime)
        stretch = mover.wander(chains, min(length, steps - done), int(rng.integers(2**63)))
        sites, index, chains = stretch.sites, stretch.index, stretch.ends
        outside = absorption.heights(sites.states) >= 0
        visits = np.bincount(index[:-1].ravel(), minlength=len(sites.holding))
        cycles.inside.add(Occupation.of(sites, np.where(outside.any(0), 0.0, visits)))
        for tally, beyond in zip(cycles.entrances, outside, strict=True):
            out = beyond[index]
            tally.add(Occupation.counted(sites, index[1:][out[1:] > out[:-1]]))
    return cycles, chains


def follow(mover: Mover, start: Floats, arrivals: int, rng: np.random.Generator, runtime: Runtime) -> Stretch:
    """Run one chain until `arrivals` jobs are due, or for that many steps if the system has no arrivals."""
    path, steps, seen = None, 0, 0.0
    while path is None or seen < arrivals - 0.5:
        check_budget(runtime)
        wanted = 0.9 * (arrivals - seen) * steps / seen if seen else min(arrivals, 256)
        length = min(math.ceil(wanted), 32 * (steps + 256))
        more = mover.wander(start[:, None] if path is None else path.ends, length, int(rng.integers(2**63)))
        seen += float(more.sites.totals[ARRIVALS][more.index[:-1]].sum()) or length
        path, steps = more if path is None else path.then(more), steps + length
    return path


def return_cycles(path: Stretch, absorption: Absorption, burn_in: int, rng: np.random.Generator) -> Cycles:
    """The complete cycles of one chain, from its first return to the set after `burn_in` steps."""
    sites, index = path.sites, path.index[burn_in:, 0]
    outside = (absorption.height(sites.states) >= 0)[index]
    returns = np.flatnonzero(outside[:-1] > outside[1:]) + 1
    whole = slice(returns[0], returns[-1]) if len(returns) else slice(0)
    index, outside = index[whole], outside[whole]
    out = index[outside]
    firsts = np.flatnonzero(np.diff(np.flatnonzero(outside), prepend=-2) > 1)
    inside, entrances = OccupationSum(absorption.height, rng), OccupationSum(absorption.height, rng)
    inside.add(Occupation.counted(sites, index[~outside]))
    entrances.add(Occupation.counted(sites, out[firsts]))
    stays = sites.holding[out] * rng.standard_exponential(len(out))
    return Cycles(inside, [entrances], [np.add.reduceat(stays, firsts)])
