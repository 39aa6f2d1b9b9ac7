import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv.particles.partition import Partition, enclosing, finest_cells


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(1, 70), st.integers(1, 200), st.floats(1e-9, 1e9))
def test_cells_are_as_many_as_allowed_on_any_scale(coordinates, most, scale):
    points = scale * np.random.default_rng(0).random((500, coordinates))
    count = len(np.unique(finest_cells(points, enclosing(points), most)))
    assert most / 2 <= count <= most


def test_whole_numbers_get_a_cell_each_if_there_is_room():
    points = np.tile(np.indices((30, 1, 7)).reshape(3, -1).T - 4.0, (2, 1))
    cells = finest_cells(points, enclosing(points), 210)
    assert sorted(cells[:210]) == list(range(210)) and (cells[:210] == cells[210:]).all()


def test_a_cell_keeps_its_number():
    partition = Partition(torch.tensor([2.0, float("inf")]))
    assert partition(torch.tensor([[[0.0, 5], [2, 0]], [[1.9, -7], [-0.1, 0]]])).tolist() == [[0, 1], [0, 2]]
    assert partition(torch.tensor([[9.0, 0], [3, 1]])).tolist() == [3, 1] and len(partition) == 4
