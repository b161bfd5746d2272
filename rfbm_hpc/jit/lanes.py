"""Vectors of a chosen width, for loops that the compiler would make too narrow.

Left to itself it takes one register's worth at a time, and the processor then waits for each
result of a long formula. A wider vector is split into several registers whose work overlaps. Each
operator here emits one LLVM instruction. The bits are the same on any processor, whatever its own
vectors are.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike


class Emitter:
    """Writes the LLVM code of one traced function, through llvmlite's `builder`."""

    def __init__(self, builder: Any) -> None:
        from llvmlite import ir

        self.builder, self.ir = builder, ir

    def vector(self, dtype: DTypeLike, width: int) -> Any:
        """Return the LLVM type of a vector of floating-point or unsigned numbers."""
        kind, floats = np.dtype(dtype), {4: self.ir.FloatType, 8: self.ir.DoubleType}
        lane = floats[kind.itemsize]() if kind.kind == "f" else self.ir.IntType(8 * kind.itemsize)
        return self.ir.VectorType(lane, width)

    def constant(self, dtype: DTypeLike, values: Iterable[Any]) -> Any:
        numbers = np.array(list(values), dtype).tolist()
        return self.vector(dtype, len(numbers))(numbers)


@dataclass(frozen=True)
class Lanes:
    """A vector of numbers, on which operators act lane by lane.

    The second operand of an operator is Lanes of the same kind, or a number.
    """

    emitter: Emitter
    value: Any
    dtype: np.dtype

    def __len__(self) -> int:
        return int(self.value.type.count)

    def _new(self, value: Any, dtype: DTypeLike | None = None) -> "Lanes":
        return Lanes(self.emitter, value, np.dtype(self.dtype if dtype is None else dtype))

    def _operand(self, other: Any) -> Any:
        if isinstance(other, Lanes):
            return other.value
        return self.emitter.constant(self.dtype, [other] * len(self))

    def _binary(self, name: str, other: Any) -> "Lanes":
        emit = getattr(self.emitter.builder, f"f{name}" if self.dtype.kind == "f" else name)
        return self._new(emit(self.value, self._operand(other)))

    def _call(self, name: str, *others: Any) -> "Lanes":
        builder, kind = self.emitter.builder, self.value.type
        operands = [self.value, *map(self._operand, others)]
        signature = self.emitter.ir.FunctionType(kind, [kind] * len(operands))
        name = f"llvm.{name}.v{len(self)}f{8 * self.dtype.itemsize}"
        function = builder.module.declare_intrinsic(name, (), signature)
        return self._new(builder.call(function, operands))

    def __add__(self, other: Any) -> "Lanes":
        return self._binary("add", other)

    def __sub__(self, other: Any) -> "Lanes":
        return self._binary("sub", other)

    def __mul__(self, other: Any) -> "Lanes":
        return self._binary("mul", other)

    def __truediv__(self, other: Any) -> "Lanes":
        return self._binary("div", other)

    def __neg__(self) -> "Lanes":
        return self._new(self.emitter.builder.fneg(self.value))

    def __and__(self, other: Any) -> "Lanes":
        return self._binary("and_", other)

    def __xor__(self, other: Any) -> "Lanes":
        return self._binary("xor", other)

    def __lshift__(self, other: Any) -> "Lanes":
        return self._binary("shl", other)

    def __rshift__(self, other: Any) -> "Lanes":
        return self._binary("lshr", other)

    def __abs__(self) -> "Lanes":
        return self._call("fabs")

    def sqrt(self) -> "Lanes":
        return self._call("sqrt")

    def rint(self) -> "Lanes":
        return self._call("rint")

    def fma(self, factor: Any, term: Any) -> "Lanes":
        """Return self·factor + term, rounded once."""
        return self._call("fma", factor, term)

    def full(self, number: float) -> "Lanes":
        """Return lanes like these that all hold one number."""
        return self._new(self._operand(number))

    def if_less(self, other: Any, then: Any, otherwise: Any) -> "Lanes":
        """Return `then` in the lanes where self < other, and `otherwise` in the rest."""
        builder = self.emitter.builder
        less = builder.fcmp_ordered("<", self.value, self._operand(other))
        return self._new(builder.select(less, self._operand(then), self._operand(otherwise)))

    def maximum(self, other: Any) -> "Lanes":
        return self.if_less(other, other, self)

    def to_float(self, signed: bool) -> "Lanes":
        convert = self.emitter.builder.sitofp if signed else self.emitter.builder.uitofp
        return self._new(convert(self.value, self.emitter.vector(np.float32, len(self))), "f4")

    def astype(self, dtype: DTypeLike) -> "Lanes":
        """Return these whole numbers in a narrower type, which drops their high bits."""
        kind = self.emitter.vector(dtype, len(self))
        return self._new(self.emitter.builder.trunc(self.value, kind), dtype)

    def count_equal(self, other: "Lanes") -> "Lanes":
        """Return how many lanes of whole numbers are equal, as a single lane of 32 bits."""
        builder, whole = self.emitter.builder, self.emitter.ir.IntType
        equal = builder.bitcast(
            builder.icmp_unsigned("==", self.value, other.value), whole(len(self))
        )
        count = builder.trunc(builder.ctpop(equal), whole(32))
        return self._new(builder.bitcast(count, self.emitter.vector(np.uint32, 1)), np.uint32)

    def view(self, dtype: DTypeLike) -> "Lanes":
        """Return the same bits as another type, as NumPy's `view` does."""
        kind = self.emitter.vector(
            dtype, len(self) * self.dtype.itemsize // np.dtype(dtype).itemsize
        )
        return self._new(self.emitter.builder.bitcast(self.value, kind), dtype)

    def pick(self, other: "Lanes", places: Iterable[int]) -> "Lanes":
        """Lay self and other end to end, and return the lanes at these places."""
        mask = self.emitter.constant(np.uint32, places)
        return self._new(self.emitter.builder.shuffle_vector(self.value, other.value, mask))


@dataclass(frozen=True)
class Scalar:
    """A 64-bit whole number."""

    emitter: Emitter
    value: Any

    def __add__(self, other: int) -> "Scalar":
        return Scalar(self.emitter, self.emitter.builder.add(self.value, self.value.type(other)))

    def spread(self, width: int, step: int = 0) -> Lanes:
        """Return lanes that begin at this number and rise by `step`."""
        emitter, kind = self.emitter, np.dtype(np.uint64)
        one = Lanes(emitter, emitter.builder.bitcast(self.value, emitter.vector(kind, 1)), kind)
        rise = emitter.constant(kind, (step * lane for lane in range(width)))
        return one.pick(one, [0] * width) + Lanes(emitter, rise, kind)


@dataclass(frozen=True)
class Memory:
    """A contiguous array. Nothing checks its bounds."""

    emitter: Emitter
    data: Any
    dtype: str

    def _address(self, at: Scalar | int, kind: Any) -> Any:
        builder = self.emitter.builder
        index = at.value if isinstance(at, Scalar) else self.emitter.ir.IntType(64)(at)
        return builder.bitcast(builder.gep(self.data, [index]), kind.as_pointer())

    def load(self, at: Scalar | int, width: int) -> Lanes:
        address = self._address(at, self.emitter.vector(self.dtype, width))
        return Lanes(
            self.emitter, self.emitter.builder.load(address, align=4), np.dtype(self.dtype)
        )

    def spread(self, at: Scalar | int, width: int) -> Lanes:
        """Return lanes that all hold the item at this place."""
        one = self.load(at, 1)
        return one.pick(one, [0] * width)

    def store(self, at: Scalar | int, lanes: Lanes) -> None:
        self.emitter.builder.store(lanes.value, self._address(at, lanes.value.type), align=4)
