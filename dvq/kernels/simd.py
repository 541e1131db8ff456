"""Vector registers as numba values, built on LLVM's generic vector types, so they run on any processor.

Three kinds of value exist:

- a *row* of `LANES` float32, three registers wide (`load`, `splat`): four of them make a register tile;
- eight float32 (`load8`, `splat8`);
- eight float64 (`load8d`, `splat8d`).

Each is annotated as `Lanes`. All take `+ - * /` and the functions below. Offsets count elements from the
start of a C-contiguous array, whatever its shape, and are not checked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Protocol, SupportsFloat, SupportsIndex

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import config, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

FEATURES = (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")
# NEON splits each eight lanes over two of its 32 registers, and so holds the same tile as AVX2.
WIDTH = 16 if "+avx512f" in FEATURES else 8
LANES = 3 * WIDTH

_I32, _I64 = ir.IntType(32), ir.IntType(64)

Values = Sequence[Value]
Emit = Callable[[BaseContext, IRBuilder, Signature, Values], Value | None]
# What an intrinsic makes of its arguments' types: a signature and its code, or None if they do not fit.
Intrinsic = tuple[Signature, Emit] | None
Operation = Callable[..., Value]  # Of a builder, a `Vector`, and one register of each operand.


class Lanes(Protocol):
    """A value in vector registers, as a kernel sees it. The operands of an operator are of one kind."""

    def __add__(self, other: "Lanes", /) -> "Lanes": ...
    def __sub__(self, other: "Lanes", /) -> "Lanes": ...
    def __mul__(self, other: "Lanes", /) -> "Lanes": ...
    def __truediv__(self, other: "Lanes", /) -> "Lanes": ...


class Vector(types.Type):
    """numba's type of `Lanes`: `count` registers of `width` numbers each."""

    def __init__(self, dtype: types.Float, width: int, count: int) -> None:
        self.dtype, self.width, self.count = dtype, width, count
        self.element = ir.FloatType() if dtype == types.float32 else ir.DoubleType()
        self.register = ir.VectorType(self.element, width)
        super().__init__(f"Vector({dtype}, {width}, {count})")

    def split(self, builder: IRBuilder, value: Value) -> list[Value]:
        return [builder.extract_value(value, i) for i in range(self.count)]

    def join(self, builder: IRBuilder, registers: Values) -> Value:
        return cgutils.pack_array(builder, registers)

    def call(self, builder: IRBuilder, name: str, *registers: Value) -> Value:
        """Call the LLVM intrinsic `name` on single registers."""
        signature = ir.FunctionType(self.register, [self.register] * len(registers))
        full_name = f"llvm.{name}.v{self.width}f{self.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), registers)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Vector) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.register, kind.count))


_ROW = Vector(types.float32, WIDTH, 3)
EIGHT = Vector(types.float32, 8, 1)
_EIGHT_DOUBLES = Vector(types.float64, 8, 1)


def shuffle(builder: IRBuilder, a: Value, b: Value, lanes: list[int]) -> Value:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _pointers(
    context: BaseContext, builder: IRBuilder, signature: Signature, args: Values, kind: Vector
) -> Values:
    """Where each register of a `kind` lies, in the array `args[0]` from the offset `args[1]`."""
    array = signature.args[0]
    first = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
    pointer = ir.VectorType(context.get_data_type(array.dtype), kind.width).as_pointer()
    return [builder.bitcast(builder.gep(first, [_I64(i * kind.width)]), pointer) for i in range(kind.count)]


def _convert(builder: IRBuilder, register: Value, source: types.Number, target: ir.VectorType) -> Value:
    """Convert a register of the numba type `source` to the floating-point register type `target`."""
    if isinstance(source, types.Integer):
        return (builder.sitofp if source.signed else builder.uitofp)(register, target)
    if register.type == target:
        return register
    return (builder.fpext if source == types.float32 else builder.fptrunc)(register, target)


def _loader(fixed: Vector | None) -> Callable[[NDArray, SupportsIndex], Lanes]:
    def load(_: Context, array: types.Array, offset: types.Integer) -> Intrinsic:
        kind = fixed or (_EIGHT_DOUBLES if array.dtype == types.float64 else EIGHT)

        def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
            loaded = [builder.load(p, align=1) for p in _pointers(context, builder, signature, args, kind)]
            return kind.join(builder, [_convert(builder, r, array.dtype, kind.register) for r in loaded])

        return (kind(array, types.intp), emit) if array.layout == "C" else None

    return intrinsic(load)


def _splatter(kind: Vector) -> Callable[[SupportsFloat], Lanes]:
    def splat(_: Context, number: types.Number) -> Intrinsic:
        def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
            first = builder.insert_element(ir.Constant(kind.register, None), args[0], _I32(0))
            return kind.join(builder, [shuffle(builder, first, first, [0] * kind.width)] * kind.count)

        return kind(kind.dtype), emit

    return intrinsic(splat)


# load(array, offset) converts from any number type; splat(number) fills every lane.
# load8_exact gives eight float64 from a float64 array, and eight float32 from any other.
load, load8, load8d, load8_exact = map(_loader, (_ROW, EIGHT, _EIGHT_DOUBLES, None))
splat, splat8, splat8d = map(_splatter, (_ROW, EIGHT, _EIGHT_DOUBLES))


@intrinsic
def store(_: Context, array: types.Array, offset: types.Integer, value: Vector) -> Intrinsic:
    """Write `value` into an array of its own number type."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> None:
        pointers = _pointers(context, builder, signature, args, value)
        for register, pointer in zip(value.split(builder, args[2]), pointers, strict=True):
            builder.store(register, pointer, align=1)

    fits = array.layout == "C" and array.dtype == value.dtype
    return (types.void(array, types.intp, value), emit) if fits else None


def lanewise(operation: Operation, *kinds: Vector) -> Intrinsic:
    """The typing and code of `operation(builder, kind, *registers)`, applied register by register."""
    kind = kinds[0]

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        columns = zip(*(kind.split(builder, arg) for arg in args), strict=True)
        return kind.join(builder, [operation(builder, kind, *column) for column in columns])

    return (kind(*kinds), emit) if isinstance(kind, Vector) and len(set(kinds)) == 1 else None


def _binary(operation: Operation) -> Callable[[Lanes, Lanes], Lanes]:
    def binary(_: Context, a: Vector, b: Vector) -> Intrinsic:
        return lanewise(operation, a, b)

    return intrinsic(binary)


def _define(symbols: tuple[Callable[..., object], ...], instruction: str) -> None:
    apply = _binary(lambda builder, kind, a, b: getattr(builder, instruction)(a, b))
    for symbol in symbols:
        overload(symbol, jit_options={"forceinline": True})(
            lambda a, b: (lambda a, b: apply(a, b)) if isinstance(a, Vector) else None
        )


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")


def _choose(comparison: str) -> Operation:
    return lambda builder, kind, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


minimum, maximum = _binary(_choose("<")), _binary(_choose(">"))


@intrinsic
def fma(_: Context, a: Vector, b: Vector, c: Vector) -> Intrinsic:
    """a * b + c, in one instruction where the processor has it."""
    return lanewise(lambda builder, kind, *registers: kind.call(builder, "fmuladd", *registers), a, b, c)


@intrinsic
def sqrt(_: Context, a: Vector) -> Intrinsic:
    return lanewise(lambda builder, kind, register: kind.call(builder, "sqrt", register), a)


@intrinsic
def where_le(_: Context, a: Vector, b: Vector, yes: Vector, no: Vector) -> Intrinsic:
    """`yes` in the lanes where a <= b, and `no` in the others."""

    def choose(builder: IRBuilder, kind: Vector, a: Value, b: Value, yes: Value, no: Value) -> Value:
        return builder.select(builder.fcmp_ordered("<=", a, b), yes, no)

    return lanewise(choose, a, b, yes, no)


@intrinsic
def bits_le(_: Context, a: Vector, b: Vector) -> Intrinsic:
    """An integer whose bit i is set where lane i has a <= b."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        bits = _I64(0)
        for i, pair in enumerate(zip(a.split(builder, args[0]), a.split(builder, args[1]), strict=True)):
            mask = builder.bitcast(builder.fcmp_ordered("<=", *pair), ir.IntType(a.width))
            bits = builder.or_(bits, builder.shl(builder.zext(mask, _I64), _I64(i * a.width)))
        return bits

    return types.int64(a, a), emit


@intrinsic
def lowest_bit(_: Context, bits: types.Integer) -> Intrinsic:
    """The position of the lowest set bit of a non-zero integer."""
    return types.int64(types.int64), lambda context, builder, _, args: builder.cttz(args[0], ir.IntType(1)(1))


def _folder(operation: Operation) -> Callable[[Lanes], float]:
    def fold(_: Context, value: Vector) -> Intrinsic:
        def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
            result, *others = value.split(builder, args[0])
            for register in others:
                result = operation(builder, value, result, register)
            while (half := result.type.count // 2) > 0:
                low, high = (shuffle(builder, result, result, list(range(i, i + half))) for i in (0, half))
                result = operation(builder, value, low, high)
            return builder.extract_element(result, _I32(0))

        return value.dtype(value), emit

    return intrinsic(fold)


# Across the lanes of one value, in a fixed order.
total = _folder(lambda builder, kind, a, b: builder.fadd(a, b))
smallest, largest = _folder(_choose("<")), _folder(_choose(">"))


@intrinsic
def narrow(_: Context, value: Vector) -> Intrinsic:
    """Eight float64, or eight float32, as eight float32."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        register = _convert(builder, builder.extract_value(args[0], 0), value.dtype, EIGHT.register)
        return EIGHT.join(builder, [register])

    return EIGHT(value), emit


@intrinsic
def transpose8(_: Context, rows: types.UniTuple) -> Intrinsic:
    """Transpose a tuple of eight values of eight float32."""
    # Each step is one AVX instruction a register: unpack, shuffle, swap halves.
    steps = (
        (1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
        (2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
        (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
    )

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        r = [builder.extract_value(args[0], [i, 0]) for i in range(8)]
        for gap, low, high in steps:
            for i in (i for i in range(8) if not i & gap):
                r[i], r[i + gap] = (shuffle(builder, r[i], r[i + gap], lanes) for lanes in (low, high))
        columns = [EIGHT.join(builder, [r[i]]) for i in (0, 2, 1, 3, 4, 6, 5, 7)]
        return context.make_tuple(builder, rows, columns)

    return (rows(rows), emit) if rows == types.UniTuple(EIGHT, 8) else None
