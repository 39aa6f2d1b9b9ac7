import numpy as np
import pytest
import torch

from torchfv.app.running.checkpoint import Checkpoint, read_checkpoint
from torchfv.errors import InputError


@pytest.fixture
def read(monkeypatch):
    monkeypatch.setattr("torchfv.app.running.checkpoint.inputs_of", lambda *_: {})
    return lambda path: read_checkpoint(path, None, None)[0]


def test_numpy_values_are_stored_so_that_weights_only_loads_them(tmp_path, read):
    state = {"view": np.arange(6).reshape(2, 3).T[::-1], "flags": np.array([True]), "number": [np.float64(2)]}
    Checkpoint({}, state).write(tmp_path / "file")
    assert torch.load(tmp_path / "file", weights_only=True)["format"] == 3
    np.testing.assert_equal(read(tmp_path / "file").snapshot, state)


def test_damage_is_found(tmp_path, read):
    Checkpoint({}, {"array": np.full(64, np.pi)}).write(tmp_path / "file")
    good = (tmp_path / "file").read_bytes()
    flipped = good.replace(np.float64(np.pi).tobytes(), np.float64(3).tobytes(), 1)
    for bad in (b"", good[: len(good) // 2], flipped):
        (tmp_path / "file").write_bytes(bad)
        with pytest.raises(InputError, match="is damaged"):
            read(tmp_path / "file")


def test_a_later_format_is_named(tmp_path, read):
    torch.save({"format": 4}, tmp_path / "file")
    with pytest.raises(InputError, match="has format 4"):
        read(tmp_path / "file")
