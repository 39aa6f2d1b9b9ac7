"""Writes the instructions of `engine.program` as LLVM code on vectors, with Python's operators."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partialmethod
from typing import Any, ClassVar

from llvmlite import ir
from numba.core.cgutils import get_or_insert_function

from torchfv.engine.code import program as pg

SPAN = 8
"""The lanes in a vector: one register of AVX-512, or two of AVX2."""
DOUBLE, WHOLE, _BYTE, _INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(8), ir.IntType(32)
_VECTOR, _FLAGS = ir.VectorType(DOUBLE, SPAN), ir.VectorType(_BYTE, SPAN)


@dataclass(frozen=True)
class Vector:
    """`SPAN` numbers, or as many truths. Arithmetic rounds as the interpreter's does."""

    builder: ir.IRBuilder
    value: ir.Value

    def _of(self, other: Vector | float) -> ir.Value:
        return other.value if isinstance(other, Vector) else _VECTOR([float(other)] * SPAN)

    def _arithmetic(self, name: str, other: Vector | float) -> Vector:
        return Vector(self.builder, getattr(self.builder, name)(self.value, self._of(other), flags=["nsz"]))

    def _compare(self, sign: str, other: Vector | float) -> Vector:
        return Vector(self.builder, self.builder.fcmp_ordered(sign, self.value, self._of(other)))

    __add__, __sub__ = partialmethod(_arithmetic, "fadd"), partialmethod(_arithmetic, "fsub")
    __mul__, __truediv__ = partialmethod(_arithmetic, "fmul"), partialmethod(_arithmetic, "fdiv")
    __lt__, __le__ = partialmethod(_compare, "<"), partialmethod(_compare, "<=")
    __gt__, __ge__ = partialmethod(_compare, ">"), partialmethod(_compare, ">=")

    def __and__(self, other: Vector) -> Vector:
        return Vector(self.builder, self.builder.and_(self.value, other.value))

    def __or__(self, other: Vector) -> Vector:
        return Vector(self.builder, self.builder.or_(self.value, other.value))

    def __invert__(self) -> Vector:
        return Vector(self.builder, self.builder.not_(self.value))

    def differs(self, other: Vector | float) -> Vector:
        """True also where either is NaN."""
        return Vector(self.builder, self.builder.fcmp_unordered("!=", self.value, self._of(other)))

    def choose(self, then: Vector | float, otherwise: Vector | float) -> Vector:
        return Vector(self.builder, self.builder.select(self.value, self._of(then), self._of(otherwise)))

    def any(self) -> ir.Value:
        bits = self.builder.bitcast(self.value, ir.IntType(SPAN))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    def at_most(self, high: Vector | float) -> Vector:
        return (self > high).choose(high, self)

    def at_least(self, low: Vector | float) -> Vector:
        return (self < low).choose(low, self)

    def plus_product(self, first: Vector, second: Vector) -> Vector:
        """In one instruction and with one rounding, where the processor has it."""
        return first.apply("fmuladd", second, self)

    def apply(self, name: str, *others: Vector) -> Vector:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * (1 + len(others)))
        function = get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v{SPAN}f64")
        return Vector(self.builder, self.builder.call(function, [one.value for one in (self, *others)]))


class Vectors:
    """Memory is named by its address, as an integer, and a place in it by an index."""

    OPS: ClassVar[dict[int, Callable[..., Vector]]] = {
        pg.SET: lambda d, a, b, p, q, r: p * a + q * b,
        pg.ADD: lambda d, a, b, p, q, r: d + p * a + q * b,
        pg.GATE: lambda d, a, b, p, q, r: ((a >= p) & (a <= q)).choose(r * b, 0.0),
        pg.SERVE: lambda d, a, b, p, q, r: p * a.at_most(q),
        pg.MULTIPLY: lambda d, a, b, p, q, r: p * a * b,
        pg.FILL: lambda d, a, b, p, q, r: p,
        pg.CHOOSE: lambda d, a, b, p, q, r: a.differs(0.0).choose(b, d),
        pg.RAMP: lambda d, a, b, p, q, r: (p * a + q).at_least(0.0).at_most(1.0),
        pg.LOOK_UP: lambda d, a, b, p, q, r: a + p,  # the place; `run` reads it
        pg.CELL: lambda d, a, b, p, q, r: b * p + (a.apply("floor") - q).at_least(0.0).at_most(p - 1.0),
        pg.DIVIDE: lambda d, a, b, p, q, r: a / b,
        pg.MIN: lambda d, a, b, p, q, r: ((a < b) | a.differs(a)).choose(a, b),
        pg.MAX: lambda d, a, b, p, q, r: ((a > b) | a.differs(a)).choose(a, b),
        pg.UNARY.abs: lambda d, a, b, p, q, r: a.apply("fabs"),
        pg.UNARY.sqrt: lambda d, a, b, p, q, r: a.apply("sqrt"),
        pg.UNARY.floor: lambda d, a, b, p, q, r: a.apply("floor"),
    }
    """A program with any other instruction, such as an exponential, is left to the interpreter."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self._builder = builder

    def run(
        self, lines: tuple[tuple, ...], constants: ir.Value, lookup: ir.Value, w: dict[int, Vector]
    ) -> None:
        """Carry out `lines` on the rows `w`. A constant that is None there is read from `constants`."""
        for line, (op, d, a, b, *known) in enumerate(lines):
            numbers = [
                self.repeat(self._read(constants, 3 * line + place))
                if number is None
                else self.number(number)
                for place, number in enumerate(known)
            ]
            w[d] = self.OPS[op](w.get(d), w[a], w[b], *numbers)
            if op == pg.LOOK_UP:
                w[d] = self._gather(lookup, w[d])

    def number(self, value: float) -> Vector:
        return Vector(self._builder, _VECTOR([value] * SPAN))

    def repeat(self, scalar: ir.Value) -> Vector:
        first = self._builder.insert_element(ir.VectorType(scalar.type, SPAN)(None), scalar, _INDEX(0))
        return Vector(
            self._builder, self._builder.shuffle_vector(first, first, ir.VectorType(_INDEX, SPAN)(None))
        )

    def first(self, count: ir.Value) -> Vector:
        """True in the first `count` lanes."""
        lanes = ir.VectorType(WHOLE, SPAN)(list(range(SPAN)))
        return Vector(self._builder, self._builder.icmp_signed("<", lanes, self.repeat(count).value))

    def _read(self, memory: ir.Value, place: ir.Value | int) -> ir.Value:
        """A constant, which may be read once for a whole loop."""
        number = self._builder.load(self._pointer(memory, place, 8, DOUBLE), align=8)
        number.set_metadata("invariant.load", self._builder.module.add_metadata([]))
        return number

    def load(self, memory: ir.Value, place: ir.Value | int) -> Vector:
        return Vector(self._builder, self._builder.load(self._pointer(memory, place, 8, _VECTOR), align=8))

    def store(self, vector: Vector, memory: ir.Value, place: ir.Value | int) -> None:
        self._builder.store(vector.value, self._pointer(memory, place, 8, _VECTOR), align=8)

    def load_flags(self, memory: ir.Value, place: ir.Value) -> Vector:
        flags = self._builder.load(self._pointer(memory, place, 1, _FLAGS), align=1)
        return Vector(self._builder, self._builder.icmp_unsigned("!=", flags, _FLAGS(None)))

    def store_flags(self, truths: Vector, memory: ir.Value, place: ir.Value) -> None:
        flags = self._builder.zext(truths.value, _FLAGS)
        self._builder.store(flags, self._pointer(memory, place, 1, _FLAGS), align=1)

    def _pointer(self, memory: ir.Value, place: ir.Value | int, size: int, kind: ir.Type) -> Any:
        offset = WHOLE(size * place) if isinstance(place, int) else self._builder.mul(place, WHOLE(size))
        return self._builder.inttoptr(self._builder.add(memory, offset), kind.as_pointer())

    def _gather(self, memory: ir.Value, places: Vector) -> Vector:
        builder, found = self._builder, _VECTOR(None)
        indices = builder.fptosi(places.value, ir.VectorType(_INDEX, SPAN))
        # Two indices leave the vector in the time of one.
        pairs = builder.bitcast(indices, ir.VectorType(WHOLE, SPAN // 2))
        for lane in range(SPAN):
            pair = builder.extract_element(pairs, _INDEX(lane // 2))
            place = builder.lshr(pair, WHOLE(32)) if lane % 2 else builder.and_(pair, WHOLE(2**32 - 1))
            found = builder.insert_element(found, self._read(memory, place), _INDEX(lane))
        return Vector(builder, found)
