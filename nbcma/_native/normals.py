"""Standard normals in single precision, 32 at a time: Box and Muller's method on eight SFC64s."""

from math import factorial, log, pi, sqrt
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from .jit import Singles, Words
from .simd import primitive

SEEDS = 24  # three words for each generator
_WORD = ir.IntType(64)
_WORDS = ir.VectorType(_WORD, 8)
_HALVES, _REALS = ir.VectorType(ir.IntType(32), 16), ir.VectorType(ir.FloatType(), 16)
_FUSED = ("contract",)
# Taylor series in x², each good to single precision where it is used.
_ATANH = [2 / k for k in range(1, 11, 2)]
_SIN, _COS = ([(-1) ** k / factorial(2 * k + odd) for k in range(7)] for odd in (1, 0))


class _Lanes:
    def __init__(self, builder: Any, seeds: Any) -> None:
        self.b = builder
        pointer = builder.bitcast(seeds, _WORDS.as_pointer())
        first = [builder.load(builder.gep(pointer, [_WORD(k)]), align=8) for k in range(3)]
        self.state = [cgutils.alloca_once_value(builder, v) for v in (*first, _WORDS([1] * 8))]

    def bits(self) -> Any:
        """One step of each generator, as sixteen numbers of 32 bits."""
        b = self.b
        x, y, z, count = map(b.load, self.state)
        out = b.add(b.add(x, y), count)
        rotated = b.or_(b.shl(z, _WORDS([24] * 8)), b.lshr(z, _WORDS([40] * 8)))
        new = (
            b.xor(y, b.lshr(y, _WORDS([11] * 8))), b.add(z, b.shl(z, _WORDS([3] * 8))),
            b.add(rotated, out), b.add(count, _WORDS([1] * 8)),
        )  # fmt: skip
        for value, slot in zip(new, self.state, strict=True):
            b.store(value, slot)
        return b.bitcast(out, _HALVES)

    def line(self, x: Any, slope: Any, offset: Any) -> Any:
        slope, offset = (_REALS([v] * 16) if isinstance(v, float) else v for v in (slope, offset))
        return self.b.fadd(self.b.fmul(x, slope, flags=_FUSED), offset, flags=_FUSED)

    def series(self, square: Any, terms: list[float]) -> Any:
        total: Any = terms[-1]
        for term in reversed(terms[:-1]):
            total = self.line(square, total, term)
        return total

    def radius(self, bits: Any) -> Any:
        """√(-2 ln u), from u = m 2^e with m near 1 and ln m = 2 atanh((m - 1) / (m + 1))."""
        b, root = self.b, int(np.float32(sqrt(0.5)).view(np.int32))
        u = self.line(b.sitofp(b.lshr(bits, _HALVES([1] * 16)), _REALS), 2.0**-31, 2.0**-32)
        pattern = b.bitcast(u, _HALVES)
        e = b.ashr(b.sub(pattern, _HALVES([root] * 16)), _HALVES([23] * 16))
        m = b.bitcast(b.sub(pattern, b.shl(e, _HALVES([23] * 16))), _REALS)
        s = b.fdiv(self.line(m, 1.0, -1.0), self.line(m, 1.0, 1.0))
        ln_m = b.fmul(s, self.series(b.fmul(s, s), _ATANH))
        square = b.fmul(self.line(b.sitofp(e, _REALS), log(2.0), ln_m), _REALS([-2.0] * 16))
        kind = ir.FunctionType(_REALS, [_REALS])
        return b.call(cgutils.get_or_insert_function(b.module, kind, "llvm.sqrt.v16f32"), [square])


def _emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    seeds, Z = (context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 1))
    lanes, out = _Lanes(builder, seeds.data), builder.bitcast(Z.data, _REALS.as_pointer())
    end = builder.sdiv(values[2], _WORD(16))
    with cgutils.for_range_slice(builder, _WORD(0), end, _WORD(2)) as (k, _):
        first, second = lanes.bits(), lanes.bits()
        sign = builder.shl(first, _HALVES([31] * 16))  # the angle covers half the circle
        radius = builder.xor(builder.bitcast(lanes.radius(first), _HALVES), sign)
        angle = lanes.line(builder.sitofp(second, _REALS), pi * 2.0**-32, 0.0)
        square = builder.fmul(angle, angle)
        pair = lanes.series(square, _COS), builder.fmul(angle, lanes.series(square, _SIN))
        for half, wave in enumerate(pair):
            normal = builder.fmul(builder.bitcast(radius, _REALS), wave)
            builder.store(normal, builder.gep(out, [builder.add(k, _WORD(half))]), align=4)
    return context.get_dummy_value()


@primitive(types.none, _emit)
def fill_singles(seeds: Words, Z: Singles, count: int) -> None:
    """Fill the first `count` entries of Z, a multiple of 32."""
    x, y, z = cast(Any, seeds.reshape(3, 8))
    words = np.empty((count // 16, 8), np.uint64)
    for k, out in enumerate(words):
        out[:] = x + y + np.uint64(k + 1)
        x, y, z = y ^ (y >> 11), z + (z << 3), ((z << 24) | (z >> 40)) + out
    first, second = words[::2].copy().view(np.uint32), words[1::2].copy().view(np.int32)
    u = ((first >> 1).astype(np.float32) + np.float32(0.5)) * np.float32(2.0**-31)
    radius, angle = np.sqrt(-2 * np.log(u)) * (1.0 - 2 * (first & 1)), pi * 2.0**-32 * second
    Z.reshape(-1)[:count] = np.hstack([radius * np.cos(angle), radius * np.sin(angle)]).ravel()
