import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv import InputError
from torchfv.envs.mdp import random_mdp


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(0, 10**6))
def test_the_chain_has_the_papers_shape(seed):
    chain = random_mdp(seed=seed)
    assert chain.rare.tolist() == [False] * 10 + [True]
    assert (np.count_nonzero(chain.transitions[:, :10], axis=1) == 7).all()
    assert not chain.transitions.diagonal().any()
    assert chain.transitions[:10, 10] == pytest.approx(0.001)
    assert (chain.rewards[chain.transitions > 0] > 0).all()
    assert abs(chain.rewards[:10, 10].mean() - 1e4) < 4 * 1e3 / np.sqrt(10)


@pytest.mark.parametrize("options", [{"successors": 10}, {"rare_probability": 0}, {"discount": 1}])
def test_bad_settings_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        random_mdp(**options)
