"""Vector code that LLVM does not find by itself: sums in a fixed order, running sums, flags as bits."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchfv.engine.code.program import UNITS

WIDTH = 16
"""The lanes in a vector: enough to hide the latency of an addition."""
FLAGS = 64
"""The bits in a word."""


def _add_products(_: Any, sums: Any, first: Any, w: Any, rows: Any, factor: Any, blocks: Any) -> Any:
    """`sums[first + k, i % WIDTH] += w[rows[k], i] * w[factor, i]`, for the lanes i of so many `blocks`.

    `rows` is a tuple. Its sums share the loads of the factor, and do not wait for each other.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        indices = [*args, *cgutils.unpack_tuple(builder, args[3])]
        own, shared = (_Place(context, builder, signature, indices, *at) for at in ((0, 1), (2, 4)))
        read = [_Place(context, builder, signature, indices, 2, at) for at in range(len(args), len(indices))]
        totals = [cgutils.alloca_once_value(builder, own.vector(k)) for k in range(len(read))]
        with cgutils.for_range(builder, args[5]) as loop:
            value = shared.vector(loop.index)
            for row, total in zip(read, totals, strict=True):
                product = builder.fmul(row.vector(loop.index), value)
                builder.store(builder.fadd(builder.load(total), product), total)
        for k, total in enumerate(totals):
            own.store(k, builder.load(total))
        return context.get_dummy_value()

    return types.none(
        sums, types.intp, w, types.UniTuple(types.intp, len(rows)), types.intp, types.intp
    ), generate


def _weigh_inputs(_: Any, weights: Any, place: Any, units: Any, source: Any, target: Any, inputs: Any) -> Any:
    """Fill `UNITS` vectors of `units` from `target` with weighted sums of so many `inputs` from `source`.

    From `place`, `weights` holds the biases of those units, and then their weights for each input in turn.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factors, read, written = (
            _Place(context, builder, signature, args, *at) for at in ((0, 1), (2, 3), (2, 4))
        )
        totals = [cgutils.alloca_once_value(builder, factors.repeated(unit)) for unit in range(UNITS)]
        with cgutils.for_range(builder, args[5]) as loop:
            value, first = read.vector(loop.index), builder.mul(loop.index, loop.index.type(UNITS))
            for unit, total in enumerate(totals, UNITS):
                product = builder.fmul(value, factors.repeated(builder.add(first, first.type(unit))))
                builder.store(builder.fadd(builder.load(total), product), total)
        for unit, total in enumerate(totals):
            written.store(unit, builder.load(total))
        return context.get_dummy_value()

    return types.none(weights, types.intp, units, types.intp, types.intp, types.intp), generate


def _sum_earlier(_: Any, counts: Any, first: Any, blocks: Any) -> Any:
    """In so many `blocks` from `first`, put in the place of each count the sum of those before it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place, lanes = _Place(context, builder, signature, args, 0, 1), ir.VectorType(ir.IntType(32), WIDTH)
        zeros = place.vector(0).type(None)
        carried = cgutils.alloca_once_value(builder, zeros)
        with cgutils.for_range(builder, args[2]) as loop:
            sums = own = place.vector(loop.index)
            for step in (2**power for power in range(WIDTH.bit_length() - 1)):
                shifted = builder.shuffle_vector(
                    zeros, sums, lanes(list(range(WIDTH - step, 2 * WIDTH - step)))
                )
                sums = builder.add(sums, shifted)
            before = builder.load(carried)
            place.store(loop.index, builder.add(before, builder.sub(sums, own)))
            whole = builder.shuffle_vector(sums, sums, lanes([WIDTH - 1] * WIDTH))
            builder.store(builder.add(before, whole), carried)
        return context.get_dummy_value()

    return types.none(counts, types.intp, types.intp), generate


def _pack_flags(_: Any, flags: Any, first: Any) -> Any:
    """A word with a bit for each of the `FLAGS` flags from `first`, the first as the lowest."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _Place(context, builder, signature, args, 0, 1, FLAGS).vector(0)
        return builder.bitcast(builder.icmp_unsigned("!=", vector, vector.type(None)), ir.IntType(FLAGS))

    return types.uint64(flags, types.intp), generate


def _lowest_bit(_: Any, word: Any) -> Any:
    """The place of the lowest bit that is set."""
    return types.int64(types.uint64), lambda _, builder, __, args: builder.cttz(args[0], cgutils.true_bit)


class _Place:
    """The memory that starts at `args[array][args[index]]`, for the code that an intrinsic generates."""

    def __init__(
        self,
        context: Any,
        builder: Any,
        signature: Any,
        args: Any,
        array: int,
        index: int,
        width: int = WIDTH,
    ) -> None:
        kind, self._builder = signature.args[array], builder
        indices = [args[index], args[index].type(0)][: kind.ndim]
        data = context.make_array(kind)(context, builder, args[array])
        self._first = cgutils.get_item_pointer(context, builder, kind, data, indices)
        self._number = context.get_data_type(kind.dtype)
        self._vector, self._align = ir.VectorType(self._number, width), context.get_abi_sizeof(self._number)

    def vector(self, index: Any) -> Any:
        return self._builder.load(self._address(self._vector, index), align=self._align, typ=self._vector)

    def store(self, index: Any, vector: Any) -> None:
        self._builder.store(vector, self._address(self._vector, index), align=self._align)

    def repeated(self, index: Any) -> Any:
        """One number in every lane."""
        builder, lanes = self._builder, ir.VectorType(ir.IntType(32), WIDTH)
        number = builder.load(self._address(self._number, index), typ=self._number)
        first = builder.insert_element(self._vector(None), number, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, lanes(None))

    def _address(self, kind: Any, index: Any) -> Any:
        offset = ir.IntType(64)(index) if isinstance(index, int) else index
        return self._builder.gep(
            self._builder.bitcast(self._first, kind.as_pointer()), [offset], source_etype=kind
        )


add_products: Any = intrinsic(_add_products)
weigh_inputs: Any = intrinsic(_weigh_inputs)
sum_earlier: Any = intrinsic(_sum_earlier)
pack_flags: Any = intrinsic(_pack_flags)
lowest_bit: Any = intrinsic(_lowest_bit)
