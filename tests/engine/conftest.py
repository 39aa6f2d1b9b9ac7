import pytest

from torchfv.engine.code import dependencies
from torchfv.engine.numba import fusion


@pytest.fixture(scope="module", params=["numba", "interpreted", "torch", "sparse"])
def walker(request):
    """A backend. "interpreted" and "sparse" are what the compiled one does with larger networks."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "sparse":
            patch.setattr(dependencies, "_SCALAR_COST", 0)
        if request.param == "interpreted":
            patch.setattr(fusion, "_MOST_LINES", 0)
        yield "torch" if request.param == "torch" else "numba"
