from pathlib import Path

import pytest
import torch

from torchfv import InputError, load_policy
from torchfv.api.policy_file import save_policy
from torchfv.envs import loss_network
from torchfv.policies.factory import build_policy
from torchfv.policies.greedy import Greedy
from torchfv.policies.shape import Shape

HERE = Path(__file__).parent
TWO = loss_network(6, [1, 5], [2, 10], [1, 10])
GRID = torch.cartesian_prod(torch.arange(7.0), torch.arange(7.0))


@pytest.fixture(autouse=True)
def _examples(monkeypatch):
    monkeypatch.syspath_prepend(HERE.parents[1])


@pytest.mark.parametrize("greedy", [False, True])
@pytest.mark.parametrize(
    ("target", "arguments"),
    [
        ("torchfv.policies.Threshold", {"theta": [5.5, 6.5]}),
        ("torchfv.policies.Linear", {}),
        ("torchfv.policies.Linear", {"features": {"name": "polynomial", "degree": 2}}),
        ("torchfv.policies.Linear", {"features": "torch:sqrt"}),
        ("torchfv.policies.MLP", {"hidden": [5]}),
        ("examples.own_policy.GatedPolicy", {"width": 3, "scale": 2.0}),
    ],
)
def test_a_policy_comes_back_exactly(tmp_path, target, arguments, greedy):
    policy = build_policy(TWO, target, arguments, seed=3)
    generator = torch.Generator().manual_seed(0)
    for tensor in policy.parameters():
        tensor.data += torch.randn(tensor.shape, generator=generator)
    policy = Greedy(policy, Shape.of(TWO)) if greedy else policy
    save_policy(tmp_path, policy)
    assert torch.equal(load_policy(tmp_path)(GRID), policy(GRID))
    assert [file.name for file in tmp_path.iterdir()] == ["policy.pt"]


@pytest.mark.parametrize("name", ["threshold", "linear", "indicators", "mlp", "own"])
def test_files_of_format_1_still_open(name):
    """Each of them accepts the first class while it has fewer than four jobs, and always the second."""
    chances = load_policy(HERE / "policy_format_1" / f"{name}.pt")(GRID)
    assert torch.equal(chances, torch.stack([GRID[:, 0] < 4, GRID[:, 1] < 7], 1).float())


@pytest.mark.parametrize("name", ["threshold", "linear", "own", "decisions", "table", "mlp"])
def test_files_of_the_second_release_give_what_they_gave(name):
    states, outputs = torch.load(HERE / "policies_of_second_release" / "outputs.pt", weights_only=True)[name]
    torch.testing.assert_close(
        load_policy(HERE / "policies_of_second_release" / f"{name}.pt")(states), outputs
    )


def test_missing_damaged_and_foreign_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        load_policy(tmp_path)
    path = save_policy(tmp_path, build_policy(TWO, "torchfv.policies.MLP", {}))
    intact, content = path.read_bytes(), torch.load(path, weights_only=True)
    middle = len(intact) // 2
    for damaged in (b"", intact[:middle], intact[:middle] + b"flip" + intact[middle + 4 :]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            load_policy(tmp_path)
    for change, cause in (
        ({"format": 2}, "has format 2"),
        ({"weights": {}}, "class has changed"),
        ({"target": "gone.Policy"}, "cannot import"),
        ({"target": "builtins.dict"}, "is part of Python"),
    ):
        torch.save(content | change, path)
        with pytest.raises(InputError, match=cause):
            load_policy(tmp_path)


def test_an_unknown_argument_is_named():
    with pytest.raises(InputError, match="widht"):
        build_policy(TWO, "examples.own_policy.GatedPolicy", {"widht": 3})
