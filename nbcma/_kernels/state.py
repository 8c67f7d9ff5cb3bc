"""The state of one run, shared by Python and compiled code.

A `State` is a C structure of scalars and array descriptors. Crossing into Numba passes one
pointer, and `s.sigma` or `s.mean[j]` read the same on both sides.

Vectors and matrix rows are padded with zeros to whole SIMD vectors, and row counts to whole
tiles, so that the inner loops have no remainders.
"""

import ctypes
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, typeof_impl, unbox
from numba.np.arrayobj import populate_array

from .jit import Floats, Ints, Words
from .simd import LANES


class Matrix(np.ndarray[Any, np.dtype[np.float64]]):
    """Annotates a two-dimensional field."""


class State(ctypes.Structure):
    """Everything a generation reads or writes. Arrays that a run does not need stay empty."""

    # The distribution: x = mean + sigma D (z U), with z a row of standard normals.
    n: int
    lam: int
    sigma: float
    mean: Floats
    D: Floats
    U: Matrix
    orthogonal: int  # whether the z of a generation are made orthogonal
    triangular: int  # whether U is upper triangular
    M: Matrix  # what was learnt since U was last updated: C = Uᵀ M U
    stale: int  # generations in M
    gap: int  # generations between updates of U
    norms: Floats  # √diag(UᵀU)
    stds: Floats
    condition: float  # a lower bound on the axis ratio of the correlation matrix
    p_sigma: Floats
    p_c: Floats  # in the coordinates of z: the papers' p_c is p_c U

    # One generation.
    rng: Words
    rng_asked: Words  # the generator as it was before this batch
    asked: int
    cursor: int  # points of this batch evaluated so far
    Z: Matrix
    Y: Matrix
    X: Matrix  # what the objective sees; not padded
    values: Floats
    keys: Floats  # what is ranked
    order: Ints
    injected: Ints
    w: Floats  # by row of Z: weights for the mean
    w_cov: Floats  # and for the covariance
    mu_w: float  # 1 / Σ w², which ties raise above mu_eff
    h_sigma: float
    z_w: Floats
    y_w: Floats
    boost: float  # uncertainty handling's factor on sigma

    # Scratch.
    t: Floats
    V: Matrix
    W: Matrix
    T: Matrix
    K: Matrix
    F: Matrix
    G: Matrix
    H: Matrix
    E: Matrix

    # Constants of the update.
    weights: Floats  # by rank
    weights_cov: Floats
    mu_eff: float
    chi: float
    c_m: float
    c_sigma: float
    d_sigma: float
    c_c: float
    c_1: float
    c_mu: float
    stalls: int  # whether h_sigma applies
    momentum: float

    # What single variants add.
    adaptive: int
    alpha: float
    beta: float
    beta_cov: float
    gamma: float
    eta_mean: float
    eta_cov: float
    eta_min: float
    eta_max: float
    path_mean: Floats
    path_cov: Matrix
    moment_mean: float
    moment_cov: float
    gamma_sigma: float
    gamma_c: float
    gamma_theta: float
    lam_real: float
    lam_min: int
    lam_max: int
    sigma_star: float
    prior_mean: Floats
    prior_root: Matrix
    kappa: float
    nu: float
    memory: float
    strategy: int
    retrial: int
    saved_f: float
    saved_sigma: float
    saved_mean: Floats
    saved_U: Matrix
    weights_d: Floats
    w_d: Floats
    p_d: Floats
    c_1_d: float
    c_mu_d: float
    c_c_d: float
    damping: float
    probes: Matrix
    directions: Matrix
    gram: Matrix
    steps: int

    # The search space.
    sigma0: Floats
    free: Ints  # where each searched variable stands in the user's x
    template: Floats  # the user's x with the fixed variables filled in
    box: Matrix
    integers: Ints
    std_floor: float
    patience: int  # further generations for which equal values prove nothing

    # Counts and the best point, over all runs of a call.
    nit: int
    nfev: int
    extra: int  # evaluations per generation besides the population
    raw: int  # whether values alone decide the ranking and the best point
    best_f: float
    best_x: Floats

    # Stop tests.
    stop: int
    verdict: int  # the run's own criterion, whatever the budgets say
    maxfev: int
    maxiter: int
    pause: int  # the compiled loop returns at this nit
    ftarget: float
    ftol: float
    xtol: float
    x_unit: Floats  # what xtol is relative to
    f_unit: float
    pace: float  # speed of learning, relative to CMA-ES
    age: float
    max_age: float
    max_condition: float
    max_creep: float
    max_gap: float  # to the rival, in units of the run's own progress
    least_sigma: float
    least_widest: float  # `widest` when sigma was least
    run_f: float
    run_mean: Floats
    run_age: float  # when run_f was found
    run_maxfev: int
    widest: float  # the largest deviation, in units of sigma0
    peak: float  # and the largest so far
    low: float  # the last generation's values: best, lower quartile, median and worst
    quartile: float
    level: float
    high: float
    spread: float  # the last range of values that was not zero
    blank: int
    flat: int
    streak: int
    streak_low: float
    streak_high: float
    resting: int  # generations in a row with small steps
    rest_mean: Floats  # the mean when they began
    doubtful: int  # whether steps can vanish away from a minimum, even on a smooth function
    checks: int  # times that convergence was put to the test
    claim: float  # the value at the last such time
    rival: float  # the lowest level at which an earlier run ended
    outdone: int  # generations in a row that came hardly closer to it
    outdone_from: float  # the level when they began
    sinking: int  # whether -inf was seen
    trail: Matrix
    trail_size: int
    trail_next: int

    # Addresses of the kernels that this run composes.
    on_ask: int
    on_tell: int
    on_sample: int
    on_place: int
    on_update: int
    on_refactor: int
    on_limit: int

    # Profiling.
    profiling: int
    tick: int
    times: Ints

    base: int  # the address of the block that holds all arrays

    def allocate(self, shapes: dict[str, tuple[int, ...]]) -> None:
        """Give the named fields zeroed arrays, cut on cache-line borders from one block."""
        start = 0
        self.__dict__["layout"] = layout = {}
        for name, shape in shapes.items():
            layout[name] = shape, start
            setattr(self, "_" + name, (start, *shape))
            start += 8 * padded(prod(shape))
        self._attach(start)

    def alias(self, name: str, other: str) -> None:
        """Make a field that has not been read yet stand for another one."""
        self.__dict__["layout"][name] = self.__dict__["layout"][other]
        setattr(self, "_" + name, getattr(self, "_" + other))

    def _attach(self, size: int) -> None:
        block = np.zeros(size + 64, np.uint8)
        address = ctypes.addressof(ctypes.c_char.from_buffer(block.data))
        skip = -address % 64
        self.__dict__["block"], self.base = block[skip : skip + size], address + skip

    def clone(self) -> "State":
        twin, own = State.from_buffer_copy(self), self.__dict__
        twin.__dict__["layout"] = own["layout"]
        twin._attach(own["block"].size)
        twin.__dict__["block"][:] = own["block"]
        return twin


class _View:
    """An array field as Python sees it. The view is made on first use and then kept."""

    def __init__(self, name: str, dtype: str, ndim: int) -> None:
        self.name, self.dtype, self.absent = name, np.dtype(dtype), ((0,) * ndim, 0)

    def __get__(self, s: State, owner: type) -> Any:
        if s is None:
            return self
        own = s.__dict__
        shape, start = own["layout"].get(self.name, self.absent)
        array = own[self.name] = np.ndarray(shape, self.dtype, own["block"], start)
        return array


def padded(n: int) -> int:
    """The storage length of n values."""
    return -(-n // LANES) * LANES


def row_length(n: int) -> int:
    """The storage length of a matrix row. Strides with a large power of two thrash the cache."""
    return padded(n) + LANES * (padded(n) % 128 == 0)


_ARRAY_KINDS = {Floats: ("f8", 1), Ints: ("i8", 1), Words: ("u8", 1), Matrix: ("f8", 2)}
_SCALAR_KINDS = {int: (ctypes.c_int64, types.int64), float: (ctypes.c_double, types.float64)}
_NUMBA_TYPES: dict[str, Any] = {}
_FIELDS: list[tuple[str, Any]] = []
for _name, _kind in State.__annotations__.items():
    if _kind in _SCALAR_KINDS:
        _ctype, _NUMBA_TYPES[_name] = _SCALAR_KINDS[_kind]
        _FIELDS.append((_name, _ctype))
    else:
        _dtype, _ndim = _ARRAY_KINDS[_kind]
        _NUMBA_TYPES[_name] = types.Array(getattr(types, _dtype), _ndim, "C")
        _FIELDS.append(("_" + _name, ctypes.c_int64 * (1 + _ndim)))
        setattr(State, _name, _View(_name, _dtype, _ndim))
State._fields_ = _FIELDS


class StateType(types.Type):
    """Numba's view of a `State`: a pointer to its first byte."""

    def __init__(self) -> None:
        super().__init__("nbcma.State")


STATE = StateType()
State._numba_type_ = STATE  # type: ignore[attr-defined]  # the dispatcher's short cut
register_model(StateType)(models.OpaqueModel)
typeof_impl.register(State)(lambda value, context: STATE)


@unbox(StateType)
def _unbox(_: Any, obj: Any, c: Any) -> Any:
    buffer = c.pyapi.alloca_buffer()
    failed = cgutils.is_not_null(c.builder, c.pyapi.get_buffer(obj, buffer))
    pointer = c.builder.load(c.builder.bitcast(buffer, cgutils.voidptr_t.as_pointer()))
    c.pyapi.release_buffer(buffer)
    return NativeValue(pointer, is_error=failed)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = StateType

    def generic_resolve(self, _: Any, name: str) -> Any:
        return _NUMBA_TYPES.get(name)


def _field(builder: Any, state: Any, name: str, kind: Any, word: int = 0) -> Any:
    offset = getattr(State, name).offset + 8 * word
    return builder.bitcast(builder.gep(state, [ir.IntType(64)(offset)]), kind.as_pointer())


@lower_getattr_generic(StateType)
def _get(context: Any, builder: Any, _: Any, state: Any, name: str) -> Any:
    kind = _NUMBA_TYPES[name]
    if not isinstance(kind, types.Array):
        return builder.load(_field(builder, state, name, context.get_value_type(kind)))
    array = context.make_array(kind)(context, builder)
    word = ir.IntType(64)
    base = builder.load(_field(builder, state, "base", cgutils.voidptr_t))
    start = builder.load(_field(builder, state, "_" + name, word))
    data = builder.bitcast(builder.gep(base, [start]), array.data.type)
    shape = [
        builder.load(_field(builder, state, "_" + name, word, 1 + k)) for k in range(kind.ndim)
    ]
    strides = [*(builder.mul(size, word(8)) for size in shape[1:]), word(8)]
    populate_array(array, data, shape, strides, word(8), meminfo=None)
    return array._getvalue()


@lower_setattr_generic(StateType)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    value = context.cast(builder, args[1], signature.args[1], _NUMBA_TYPES[name])
    builder.store(value, _field(builder, args[0], name, value.type))
