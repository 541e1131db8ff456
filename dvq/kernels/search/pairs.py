"""Rows of 16-bit integers, two in each lane, which x86 multiplies up to twice as fast as float32.

The bits travel as float32 rows, so `load`, `store` and `splat` serve for them too.
"""

from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from dvq.kernels.simd import FEATURES, Vector, lanewise, shuffle

PAIRS_ARE_FASTER = "+sse2" in FEATURES

_I16, _I32 = ir.IntType(16), ir.IntType(32)
ROUNDER = 1.5 * 2**23  # Adding it leaves the nearest integer in a float32's low bits.


def _integers(builder: Any, register: Any) -> Any:
    return builder.bitcast(register, ir.VectorType(_I32, register.type.count))


@intrinsic
def pair(_: Any, first: Any, second: Any) -> Any:
    """Two rows of numbers below 2**15 in size, rounded, as one row of pairs."""

    def pack(builder: Any, kind: Vector, *registers: Any) -> Any:
        low, high = (
            _integers(builder, builder.fadd(r, kind.register([ROUNDER] * kind.width))) for r in registers
        )
        mask, places = (low.type([number] * kind.width) for number in (0xFFFF, 16))
        return builder.bitcast(builder.or_(builder.and_(low, mask), builder.shl(high, places)), kind.register)

    return lanewise(pack, first, second)


@intrinsic
def add_products(_: Any, a: Any, b: Any, sums: Any) -> Any:
    """The 32-bit integers `sums`, plus both products of the pairs `a` and `b`."""

    def add(builder: Any, kind: Vector, a: Any, b: Any, sums: Any) -> Any:
        count = 2 * kind.width
        short, long = ir.VectorType(_I16, count), ir.VectorType(_I32, count)
        products = builder.mul(*(builder.sext(builder.bitcast(r, short), long) for r in (a, b)))
        even, odd = (shuffle(builder, products, products, list(range(i, count, 2))) for i in (0, 1))
        return builder.bitcast(builder.add(builder.add(even, odd), _integers(builder, sums)), kind.register)

    return lanewise(add, a, b, sums)


@intrinsic
def as_floats(_: Any, sums: Any) -> Any:
    """The values of 32-bit integers."""
    return lanewise(lambda builder, kind, r: builder.sitofp(_integers(builder, r), kind.register), sums)
