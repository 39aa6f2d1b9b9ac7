"""Calls the machine code of `engine.fusion` from the compiled loops."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchfv.arrays import Bools, Floats
from torchfv.engine.code.program import Code
from torchfv.engine.numba.kernels.lanes import inlined
from torchfv.engine.numba.kernels.sampling import WalkJob
from torchfv.engine.numba.vector_code import SPAN


def _call(_: Any, address: Any, words: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)] * len(words))
        return builder.call(
            builder.inttoptr(args[0], kind.as_pointer()), cgutils.unpack_tuple(builder, args[1])
        )

    return types.int64(types.int64, types.UniTuple(types.int64, len(words))), generate


_call_address: Any = intrinsic(_call)


@inlined
def advance(
    job: WalkJob,
    code: Code,
    score: Code,
    rows: Floats,
    n: int,
    draws: Floats,
    weight: float,
    sums: Floats,
    flags: Bools,
) -> int:
    """Tally the stay of `n` particles, make the moves that their uniform `draws` pick, and score them.

    `rows` holds them as `Particles` does, with a `pad`. If moves are clocked, the clocks are one more row.
    `flags` are set where a likely move crosses the ceiling. Returns how many particles it has moved: it stops
    at a fault, and moves none if the job has no code, and the interpreter must then do the rest.
    """
    if not job.fused:
        return 0
    particles = _at(rows), rows.shape[1], n, _at(draws), _at(sums), _at(flags)
    constants = _at(code.constants), _at(code.lookup), _at(score.constants), _at(score.lookup)
    return _call_address(
        job.fused, particles + constants + (_bits(job.ceiling), _bits(weight), _bits(job.unlikely))
    )


@inlined
def pad(rows: Floats, n: int) -> None:
    """Fill the last vector of `n` particles with copies of the first, which are looked at but never moved."""
    for row in range(len(rows)):
        for lane in range(n, -(-n // SPAN) * SPAN):
            rows[row, lane] = rows[row, 0]


@inlined
def _at(array: Any) -> np.int64:
    return np.int64(array.ctypes.data)


@inlined
def _bits(number: float) -> np.int64:
    return np.float64(number).view(np.int64)
