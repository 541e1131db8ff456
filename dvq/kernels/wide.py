"""One full register of float32, and code that serves for it and for eight lanes alike.

Kernels that use it work lane by lane, so its `WIDTH` changes their speed and never their results.
"""

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from dvq.kernels.jit import helper, kernel
from dvq.kernels.simd import EIGHT, WIDTH, Intrinsic, Lanes, Values, Vector, shuffle, splat8

_WIDE = Vector(types.float32, WIDTH, 1)


@intrinsic
def repeated(_: Context, eight: Vector) -> Intrinsic:
    """Eight float32, as often as fills a register."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        (register,) = EIGHT.split(builder, args[0])
        return _WIDE.join(builder, [shuffle(builder, register, register, [i % 8 for i in range(WIDTH)])])

    return (_WIDE(eight), emit) if eight == EIGHT else None


@intrinsic
def load_as(_: Context, like: Vector, array: types.Array, offset: types.Integer) -> Intrinsic:
    """As many numbers as the register `like` holds, from an array of float32 or of signed integers."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        first = builder.gep(context.make_array(array)(context, builder, args[1]).data, [args[2]])
        pointer = ir.VectorType(context.get_data_type(array.dtype), like.width).as_pointer()
        loaded = builder.load(builder.bitcast(first, pointer), align=1)
        return like.join(builder, [builder.sitofp(loaded, like.register) if is_whole else loaded])

    is_whole = array.dtype in types.signed_domain
    fits = array.layout == "C" and (is_whole or array.dtype == like.dtype) and like.count == 1
    return (like(like, array, types.intp), emit) if fits else None


@intrinsic
def splat_as(_: Context, like: Vector, number: types.Number) -> Intrinsic:
    """`number` in as many lanes as `like` has."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        first = builder.insert_element(ir.Constant(like.register, None), args[1], ir.IntType(32)(0))
        return like.join(builder, [shuffle(builder, first, first, [0] * like.width)] * like.count)

    return like(like, like.dtype), emit


@kernel
def aligned_floats(count: int) -> np.ndarray:
    """Room for float32 that starts on a cache line. numba itself aligns only to half of one."""
    room = np.empty(count + 16, np.float32)
    return room[-np.intp(room.ctypes.data >> 2) & 15 :][:count]


@helper
def splat_wide(number: float) -> Lanes:
    return repeated(splat8(number))


@helper
def load_wide(array: np.ndarray, offset: int) -> Lanes:
    return load_as(splat_wide(np.float32(0)), array, offset)
