"""Compiling with Numba, cached on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit, types

from torchfv.runtime import Runtime


def jit(*sources: Path, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `njit`, for functions that use code or constants from the other files `sources`.

    Numba renews a cached function only when its own file changes, and would go on running old code from the
    others after an upgrade. It names the cache after the function, so the name carries their digest.
    """
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sorted(sources))).hexdigest()[:8]

    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{digest}"
        try:
            compiled = njit(cache=True, error_model="numpy", **options)(function)
        except RuntimeError:  # no folder for the cache can be written
            compiled = njit(error_model="numpy", **options)(function)
        # Left alone, Numba compiles a function anew for each constant that a caller passes it.
        template = compiled.get_call_template
        compiled.get_call_template = lambda args, kws: template(tuple(map(types.unliteral, args)), kws)
        return compiled

    return decorate


def call(runtime: Runtime, compiled: Any, *arguments: Any) -> Any:
    """Call a compiled function, compiling it or loading it from the cache off the clock."""
    if not compiled.overloads:
        with runtime.off_the_clock():
            compiled.compile(tuple(compiled.typeof_pyval(argument) for argument in arguments))
    return compiled(*arguments)
