"""The random chains of Frank, Mannor and Precup (2008), section 8.1."""

import numpy as np
from scipy import stats

from torchfv.errors import check_integer, check_number
from torchfv.model.chain import MarkovChain
from torchfv.model.readers.chain_file import MAX_STATES


def random_mdp(
    states: int = 10,
    successors: int = 7,
    rare_probability: float = 0.001,
    discount: float = 0.7,
    seed: int = 0,
) -> MarkovChain:
    """Draw a chain of `states` regular states and, last, one rare state that each of them can fall into.

    Every state leads to `successors` other regular states, for a positive reward near 1. Falling into the
    rare state earns about 10 / `rare_probability`. Rewards are drawn once for each transition.

    Args:
        states: the number of regular states.
        successors: how many other regular states each leads to.
        rare_probability: the chance of falling into the rare state at a step.
        discount: for each step.
        seed: fixes the transitions and their rewards.
    """
    states = check_integer("states", states, 2, MAX_STATES - 1)
    successors = check_integer("successors", successors, 1, states - 1)
    chance = check_number("rare_probability", rare_probability, 0, 1, strict=True)
    discount = check_number("discount", discount, 0, 1)
    rng = np.random.default_rng(check_integer("seed", seed, 0))
    transitions = np.zeros((states + 1, states + 1))
    for state, row in enumerate(transitions):
        others = rng.choice(np.setdiff1d(np.arange(states), state), successors, replace=False)
        row[others] = 1 - rng.random(successors)
        row[states] = chance if state < states else 0
        row[others] *= (1 - row[states]) / row[others].sum()
    rewards = stats.truncnorm.rvs(-2, np.inf, loc=1, scale=0.5, size=transitions.shape, random_state=rng)
    rewards[:, states] = rng.normal(10, 1, states + 1) / chance
    return MarkovChain(transitions, rewards * (transitions > 0), discount, np.arange(states + 1) == states)
