"""Ground truth for small systems."""

from torchfv.errors import InputError


class TooLarge(InputError):
    """The system is beyond the exact solver, or beyond the effort allowed to it."""


class OutOfRange(TooLarge):
    """A result is beyond what floats can hold."""
