"""Vector primitives, emitted as LLVM vector instructions.

Each plain function is the definition, and what runs with NUMBA_DISABLE_JIT=1. LLVM lowers the
vectors to whatever the CPU has. Lengths must be multiples of LANES, and of twice that in
single precision.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .compiler import replace_calls
from .jit import F, Reals

LANES = 8
ROWS = 4  # of a tile: with two vectors a row, enough sums in flight to hide the FMA latency

_WORD = ir.IntType(64)
_FUSED = ("contract",)


def primitive(returns: Any, emit: Callable[..., Any]) -> Callable[[F], F]:
    """Have compiled code replace calls of the decorated function by what `emit` builds."""

    def register(function: F) -> F:
        fixed = isinstance(returns, types.Type)
        replace_calls(function, (lambda *_: returns) if fixed else returns, emit)
        return function

    return register


class _Emitter:
    """Vector operations on the arguments of one call."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder = builder
        self.args = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        dtype = next(kind.dtype for kind in signature.args if isinstance(kind, types.Array))
        self.lanes = LANES * 64 // dtype.bitwidth
        self.vector = ir.VectorType(context.get_value_type(dtype), self.lanes)

    def at(self, data: Any, index: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(data, [index]), self.vector.as_pointer())

    def load(self, data: Any, index: Any) -> Any:
        return self.builder.load(self.at(data, index), align=4)

    def store(self, value: Any, data: Any, index: Any) -> None:
        self.builder.store(value, self.at(data, index), align=4)

    def splat(self, scalar: Any) -> Any:
        scalar = self.builder.fptrunc(scalar, self.vector.element)
        lane = self.builder.insert_element(self.vector(ir.Undefined), scalar, ir.IntType(32)(0))
        zeros = ir.VectorType(ir.IntType(32), self.lanes)(None)
        return self.builder.shuffle_vector(lane, lane, zeros)

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(a, b, flags=_FUSED), c, flags=_FUSED)

    def scaled(self, factor: Any, old: Any) -> Any:
        """factor · old, where a factor of zero also clears a NaN."""
        zero = self.builder.fcmp_ordered("==", factor, factor.type(0))
        return self.builder.select(
            zero, self.vector(None), self.builder.fmul(self.splat(factor), old)
        )

    def prefetch(self, data: Any, index: Any) -> None:
        """Ask for a cache line ahead of its use. Any address is allowed: nothing is read."""
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch")
        line = self.builder.bitcast(self.builder.gep(data, [index]), cgutils.voidptr_t)
        self.builder.call(function, [line, flag(0), flag(2), flag(1)])

    def sums(self, count: int) -> list[Any]:
        return [cgutils.alloca_once_value(self.builder, self.vector(None)) for _ in range(count)]

    def add_product(self, total: Any, a: Any, b: Any) -> None:
        self.builder.store(self.fma(a, b, self.builder.load(total)), total)

    def vectors(self, array: Any) -> Any:
        return cgutils.for_range_slice(self.builder, _WORD(0), array.nitems, _WORD(self.lanes))


def _emit_lanes(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _WORD(_Emitter(context, builder, signature, values).lanes)


@primitive(types.int64, _emit_lanes)
def lanes_of(array: Reals) -> int:
    """How many of its numbers make a vector."""
    return LANES * 8 // array.itemsize


def _emit_axpby(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    e = _Emitter(context, builder, signature, values)
    a, x, b, y = e.args
    with e.vectors(y) as (j, _):
        e.store(e.fma(e.splat(a), e.load(x.data, j), e.scaled(b, e.load(y.data, j))), y.data, j)
    return context.get_dummy_value()


@primitive(types.none, _emit_axpby)
def axpby(a: float, x: Reals, b: float, y: Reals) -> None:
    """y ← a x + b y."""
    y[:] = a * x[: y.size] + (b * y if b else 0.0)


def _emit_dot(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    e = _Emitter(context, builder, signature, values)
    x, y = e.args
    (total,) = e.sums(1)
    with e.vectors(y) as (j, _):
        e.add_product(total, e.load(x.data, j), e.load(y.data, j))
    sums, size, index = builder.load(total), e.lanes, ir.IntType(32)
    while size := size // 2:
        low, high = (ir.VectorType(index, size)(list(range(k, k + size))) for k in (0, size))
        sums = builder.fadd(*(builder.shuffle_vector(sums, sums, half) for half in (low, high)))
    return builder.fpext(builder.extract_element(sums, index(0)), ir.DoubleType())


@primitive(types.float64, _emit_dot)
def dot(x: Reals, y: Reals) -> float:
    """xᵀy."""
    return float(x[: y.size] @ y)


def _emit_tile(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    e = _Emitter(context, builder, signature, values)
    C, A, B, transposed, i, j, width, k0, k1, alpha, beta = e.args
    ldc, lda, ldb = (builder.extract_value(array.shape, 1) for array in (C, A, B))
    step_i = builder.select(transposed, _WORD(1), lda)
    step_k = builder.select(transposed, lda, _WORD(1))
    rows = [builder.add(i, _WORD(r)) for r in range(ROWS)]
    a_rows = [builder.gep(A.data, [builder.mul(row, step_i)]) for row in rows]

    def block(count: int) -> None:
        columns = [builder.add(j, _WORD(e.lanes * v)) for v in range(count)]
        sums = [e.sums(count) for _ in rows]
        # Successive row tiles fetch the two halves of the next panel of B in turn.
        half = builder.mul(builder.and_(i, _WORD(ROWS)), _WORD(e.lanes // ROWS))
        ahead = builder.add(builder.add(j, _WORD(2 * e.lanes)), half)
        with cgutils.for_range_slice(builder, k0, k1, _WORD(1)) as (k, _):
            b_row = builder.gep(B.data, [builder.mul(k, ldb)])
            bs = [e.load(b_row, column) for column in columns]
            e.prefetch(b_row, ahead)
            for a_row, totals in zip(a_rows, sums, strict=True):
                a = e.splat(builder.load(builder.gep(a_row, [builder.mul(k, step_k)])))
                for total, b in zip(totals, bs, strict=True):
                    e.add_product(total, a, b)
        for row, totals in zip(rows, sums, strict=True):
            c_row = builder.gep(C.data, [builder.mul(row, ldc)])
            for total, column in zip(totals, columns, strict=True):
                old = e.scaled(beta, e.load(c_row, column))
                e.store(e.fma(e.splat(alpha), builder.load(total), old), c_row, column)
                e.prefetch(c_row, builder.add(column, _WORD(2 * e.lanes)))

    if "+avx512f" not in context.codegen().magic_tuple()[2]:
        # Two vectors a row would not fit in the registers: take one at a time.
        with cgutils.for_range_slice(builder, j, builder.add(j, width), _WORD(e.lanes)) as (j, _):
            block(1)
    else:
        with builder.if_else(builder.icmp_signed(">", width, _WORD(e.lanes))) as (wide, narrow):
            with wide:
                block(2)
            with narrow:
                block(1)
    return context.get_dummy_value()


@primitive(types.none, _emit_tile)
def tile(
    C: Reals, A: Reals, B: Reals, transposed: bool,
    i: int, j: int, width: int, k0: int, k1: int, alpha: float, beta: float,
) -> None:  # fmt: skip
    """C ← alpha A B + beta C on ROWS rows from i and one or two vectors from j, for k0 ≤ k < k1."""
    block = C[i : i + ROWS, j : j + width]
    left = A[k0:k1, i : i + ROWS].T if transposed else A[i : i + ROWS, k0:k1]
    block[:] = alpha * (left @ B[k0:k1, j : j + width]) + (beta * block if beta else 0.0)
