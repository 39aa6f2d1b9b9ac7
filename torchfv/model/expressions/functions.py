"""The functions of one number that expressions may use.

To add one, list it here, and give it a line in `engine.numba.kernels.lanes`. The parser, the printer, the
derivatives, the bounds and the torch backend all read this table.
"""

from collections.abc import Callable
from typing import Any, NamedTuple


class Function(NamedTuple):
    """NumPy and torch must each have a function of the same name."""

    slope: Callable[[Any, Any, Any, Any], Any]
    """The chain rule: from the module `expression`, the argument x, the result y and dx, to dy."""
    rises: bool = True
    """Whether it never falls, so that its bounds are its values at the bounds of x."""


FUNCTIONS = {
    "abs": Function(lambda ex, x, y, dx: ex.where(ex.compare(">=", x, 0), dx, -dx), rises=False),
    "exp": Function(lambda ex, x, y, dx: y * dx),
    "log": Function(lambda ex, x, y, dx: dx / x),
    "sqrt": Function(lambda ex, x, y, dx: ex.where(dx, dx / (2 * y))),
    "floor": Function(lambda ex, x, y, dx: ex.ZERO),
}
