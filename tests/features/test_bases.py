import json

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv.errors import InputError
from torchfv.features import make_basis

LOWER, UPPER = [0, 2], [4, 5]
GRID = torch.cartesian_prod(torch.arange(0.0, 5), torch.arange(2.0, 6)).double()
SPECS = [
    "scaled",
    "one_hot",
    "torch:sin",
    {"name": "polynomial", "degree": 2},
    {"name": "radial", "centres": 3, "width": 0.5},
    {"name": "tiles", "tiles": 2, "tilings": 3},
    {"name": "exponential", "ratio": 1.5, "degree": 1},
]


def misfit(basis, states, target):
    design = np.column_stack([np.ones(len(states)), basis(states)])
    return abs(design @ np.linalg.lstsq(design, target.numpy())[0] - target.numpy()).max()


@pytest.mark.parametrize("spec", SPECS, ids=str)
def test_a_basis_is_rebuilt_from_plain_data(spec):
    basis = make_basis(spec, LOWER, UPPER)
    again = make_basis(json.loads(json.dumps(basis.spec())), basis.lower.tolist(), basis.upper.tolist())
    assert basis(GRID).shape == (len(GRID), basis.size)
    assert torch.equal(basis(GRID), again(GRID))


@pytest.mark.parametrize("spec", SPECS, ids=str)
def test_features_follow_the_states_in_dtype_and_beyond_the_box(spec):
    basis = make_basis(spec, LOWER, UPPER)
    features = basis(torch.tensor([[-3.0, 40.0]]))
    assert features.dtype == torch.float32
    assert features.isfinite().all()


def test_only_the_scaled_counters_are_affine():
    basis = make_basis("scaled", [0, 2, 3], [4, 5, 3])
    matrix, offset = basis.affine()
    states = torch.tensor([[4.0, 2, 3], [6, 5, 4]]).double()
    assert basis(states).tolist() == [[1, 0, 0], [1.5, 1, 1]]
    np.testing.assert_allclose(states.numpy() @ matrix.T + offset, basis(states), atol=1e-15)
    assert make_basis("polynomial", LOWER, UPPER).affine() is None


def test_polynomials_span_their_degree_and_no_more():
    basis, (x, y) = make_basis("polynomial", LOWER, UPPER), GRID.T
    assert misfit(basis, GRID, x**2 * y - y**3 + 2) < 1e-10
    assert misfit(basis, GRID, x**2 * y**2) > 0.1


@pytest.mark.parametrize("ratio", [0.5, 1, 3])
def test_the_exponential_basis_spans_the_papers_functions(ratio):
    x = torch.arange(8.0).double()
    basis = make_basis({"name": "exponential", "ratio": ratio, "degree": 1}, 0, 7)
    assert misfit(basis, x[:, None], x**2 - x if ratio == 1 else (x - 2) * ratio**x) < 1e-9


def test_one_hot_and_radial_features_peak_at_their_own_points():
    assert torch.equal(make_basis("one_hot", LOWER, UPPER)(GRID), torch.eye(20).double())
    bumps = make_basis({"name": "radial", "centres": 2}, [0, 0], [1, 1])(torch.tensor([[0.0, 1.0]]))
    np.testing.assert_allclose(bumps[0], np.exp([-0.5, 0, -1, -0.5]), rtol=1e-6)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.floats(-10, 10), min_size=2, max_size=2), st.integers(1, 5), st.integers(1, 5))
def test_a_state_lies_in_one_cell_of_each_tiling(state, tiles, tilings):
    basis = make_basis({"name": "tiles", "tiles": tiles, "tilings": tilings}, LOWER, UPPER)
    assert basis(torch.tensor([state])).reshape(tilings, -1).sum(1).tolist() == [1] * tilings


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("cubic", "must be one of"),
        ({"name": "radial", "degree": 2}, "features.degree: unknown key"),
        ({"name": "polynomial", "degree": 0}, "features.degree"),
        ({"name": "polynomial", "degree": 30}, "the limit is"),
        ("one_hot", "the limit is"),
        ("tiles", "the limit is"),
        ("radial", "the limit is"),
        ("exponential", "features.ratio"),
        ("no_such_module:features", "cannot import"),
        (lambda states: states.sum(1), "must return shape"),
    ],
)
def test_bad_bases_are_refused(spec, message):
    with pytest.raises(InputError, match=message):
        make_basis(spec, [0] * 8, [50] * 8)


def test_a_lambda_serves_but_cannot_be_stored():
    basis = make_basis(lambda states: states[:, :1] ** 2, LOWER, UPPER)
    assert basis(GRID)[-1].tolist() == [16]
    with pytest.raises(InputError, match="can be stored"):
        basis.spec()
