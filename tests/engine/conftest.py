import pytest

from torchfv.engine import dependencies


@pytest.fixture(scope="module", params=["numba", "torch", "sparse"])
def walker(request):
    """A backend. For "sparse", particles are followed one at a time however small the network."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "sparse":
            patch.setattr(dependencies, "_SCALAR_COST", 0)
        yield request.param.replace("sparse", "numba")
