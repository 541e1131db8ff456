"""Rows of 8-bit integers, four in each lane, which x86 multiplies four times as fast as float32 or more.

The bits travel as float32 rows, so `load`, `store` and `splat` serve for them too. One operand holds bytes
from 0 to 127 and the other signed bytes. Without VNNI, a lane adds in two halves of 16 bits that may wrap
on the way, so each half's final sum must fit. Where it does, every processor finds the same sums.
"""

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from dvq.kernels.simd import EIGHT, FEATURES, WIDTH, Intrinsic, Values, Vector, lanewise, shuffle

QUADS_ARE_FASTER = _X86 = ("+avx512bw" if WIDTH == 16 else "+avx2") in FEATURES
_VNNI = _X86 and ("+avx512vnni" if WIDTH == 16 else "+avxvnni") in FEATURES
_IN_HALVES = _X86 and not _VNNI

ROUNDER = 1.5 * 2**23  # Adding it leaves the nearest integer in a float32's low bits.
LENGTH = 181  # Two vectors of this length have an inner product that fits in 16 bits.
ZERO = 64  # Of the bytes that are unsigned.
ZEROS = np.full(4, ZERO, np.uint8).view(np.float32)[0]


def _integers(kind: Vector, bits: int) -> ir.VectorType:
    return ir.VectorType(ir.IntType(bits), 32 * kind.width // bits)


def _call(builder: IRBuilder, name: str, result: ir.Type, *registers: Value) -> Value:
    signature = ir.FunctionType(result, [register.type for register in registers])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), registers)


def _neighbours_added(builder: IRBuilder, register: Value) -> Value:
    lanes = range(register.type.count)
    return builder.add(*(shuffle(builder, register, register, list(lanes[first::2])) for first in (0, 1)))


@intrinsic
def add_quads(_: Context, unsigned: Vector, signed: Vector, sums: Vector) -> Intrinsic:
    """`sums`, plus the four products of each lane's bytes."""

    def add(builder: IRBuilder, kind: Vector, *registers: Value) -> Value:
        a, b = (builder.bitcast(register, _integers(kind, 8)) for register in registers[:2])
        before = builder.bitcast(registers[2], _integers(kind, 16) if _IN_HALVES else _integers(kind, 32))
        if _IN_HALVES:
            name = "llvm.x86.avx512.pmaddubs.w.512" if kind.width == 16 else "llvm.x86.avx2.pmadd.ub.sw"
            after = builder.add(before, _call(builder, name, _integers(kind, 16), a, b))
        elif _VNNI:
            # In this older spelling of its operands, which every LLVM reads.
            a, b = (builder.bitcast(register, _integers(kind, 32)) for register in (a, b))
            after = _call(
                builder, f"llvm.x86.avx512.vpdpbusd.{32 * kind.width}", _integers(kind, 32), before, a, b
            )
        else:
            wide = ir.VectorType(ir.IntType(32), 4 * kind.width)
            products = builder.mul(builder.sext(a, wide), builder.sext(b, wide))
            after = builder.add(before, _neighbours_added(builder, _neighbours_added(builder, products)))
        return builder.bitcast(after, kind.register)

    return lanewise(add, unsigned, signed, sums)


@intrinsic
def quad_sums(_: Context, sums: Vector) -> Intrinsic:
    """The values of what `add_quads` has added up."""

    def values(builder: IRBuilder, kind: Vector, register: Value) -> Value:
        if _IN_HALVES:
            name = "llvm.x86.avx512.pmaddw.d.512" if kind.width == 16 else "llvm.x86.avx2.pmadd.wd"
            register = _call(
                builder,
                name,
                _integers(kind, 32),
                builder.bitcast(register, _integers(kind, 16)),
                _integers(kind, 16)([1] * 2 * kind.width),
            )
        return builder.sitofp(builder.bitcast(register, _integers(kind, 32)), kind.register)

    return lanewise(values, sums)


@intrinsic
def cancelling(_: Context, sums: Vector) -> Intrinsic:
    """The bits of one lane that, added to the total of all lanes of `sums`, give zero."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        whole = _integers(sums, 16 if _IN_HALVES else 32)
        register = builder.sub(whole(None), builder.bitcast(builder.extract_value(args[0], 0), whole))
        while (half := register.type.count // 2) >= whole.count // sums.width:
            register = builder.add(
                *(shuffle(builder, register, register, [*range(i, i + half)]) for i in (0, half))
            )
        return builder.bitcast(register, ir.FloatType())

    return (types.float32(sums), emit) if sums == EIGHT else None


@intrinsic
def quad(_: Context, a: Vector, b: Vector, c: Vector, d: Vector) -> Intrinsic:
    """In each lane, the lowest bytes of that lane of four values."""

    def pack(builder: IRBuilder, kind: Vector, *registers: Value) -> Value:
        whole = _integers(kind, 32)
        bits = whole(None)
        for at, register in enumerate(registers):
            low = builder.and_(builder.bitcast(register, whole), whole([0xFF] * kind.width))
            bits = builder.or_(bits, builder.shl(low, whole([8 * at] * kind.width)))
        return builder.bitcast(bits, kind.register)

    return lanewise(pack, a, b, c, d)


@intrinsic
def low_bytes(_: Context, values: types.UniTuple) -> Intrinsic:
    """The lowest byte of each of 32 float32, which come as four eights, in eight lanes."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        a, b, c, d = (builder.extract_value(args[0], [i, 0]) for i in range(4))
        low, high = shuffle(builder, a, b, list(range(16))), shuffle(builder, c, d, list(range(16)))
        bits = builder.bitcast(
            shuffle(builder, low, high, list(range(32))), ir.VectorType(ir.IntType(32), 32)
        )
        return EIGHT.join(
            builder, [builder.bitcast(builder.trunc(bits, _integers(EIGHT, 8)), EIGHT.register)]
        )

    return (EIGHT(values), emit) if values == types.UniTuple(EIGHT, 4) else None
