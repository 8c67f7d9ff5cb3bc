"""What a whole search needs to run inside the user's own compiled code: memory for its structures,
the objective's address, and a way to deal with its exceptions."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_constant
from numba.extending import NativeValue, intrinsic, models, register_model, typeof_impl, unbox

from .jit import Floats, compiled, sources
from .overloads import POINT
from .simd import primitive
from .structure import LINE, S, address_of, numba_type

_WORD = ir.IntType(64)
GO_ON, GIVE_UP, RAISE = range(3)  # what a handler makes of an exception


def _declare(context: Any, builder: Any, function: Any, kinds: tuple[Any, ...]) -> Any:
    context.add_linking_libs([function.overloads[kinds].library])
    return context.declare_function(builder.module, function.overloads[kinds].fndesc)


@intrinsic
def target(_: Any, fun: Any, args: Any) -> Any:
    """What `calls.evaluate` needs to call a Numba function with a point and these args."""
    if not isinstance(fun, types.Dispatcher) or not isinstance(args, types.BaseTuple):
        raise TypeError("in compiled code, fun must be a Numba function and args a tuple")
    function, given = fun.dispatcher, (POINT, *map(types.unliteral, args))
    kinds = function.get_call_template(given, {})[2]
    kinds = next((k for k in function.overloads if tuple(k[: len(given)]) == given), kinds)
    if tuple(kinds) not in function.overloads:
        raise TypeError(f"fun has no signature for exactly {given}")
    returns = types.unliteral(function.overloads[tuple(kinds)].signature.return_type)
    if not isinstance(returns, types.Float | types.Integer | types.Boolean):
        raise TypeError(f"the objective must return one real number, got {returns}")
    result = types.Tuple([types.int64, returns, types.Tuple(given[1:])])

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.ptrtoint(_declare(context, builder, function, tuple(kinds)), _WORD)
        context.nrt.incref(builder, args, values[1])
        parts = address, context.get_constant(returns, 0), values[1]
        return context.make_tuple(builder, result, parts)

    return result(fun, args), emit


def _emit_placed(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = builder.ptrtoint(context.make_array(POINT)(context, builder, values[0]).data, _WORD)
    start = builder.and_(builder.add(data, _WORD(LINE - 1)), _WORD(-LINE))
    start, source = (builder.inttoptr(word, cgutils.voidptr_t) for word in (start, values[1]))
    cgutils.raw_memcpy(builder, start, source, values[2], 1)
    return start


@primitive(lambda memory, address, size, kind: kind.instance, _emit_placed)
def placed(memory: Floats, address: int, size: int, kind: type[S]) -> S:
    """A copy of the structure at an address, within memory that has a cache line to spare."""
    raise TypeError("only compiled code can place a structure")


def attempting(loop: Callable[..., bool]) -> Callable[..., int]:
    """A primitive that calls a kernel, and returns the address of the exception that it has raised,
    or 0. `handle` must then get it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entry: Any = compiled(loop)
        kinds, convention = tuple(map(types.unliteral, signature.args)), context.call_conv
        entry.compile(kinds)
        function = _declare(context, builder, entry, kinds)
        status, _ = convention.call_function(builder, function, types.boolean, kinds, values)
        slots = [cgutils.alloca_once_value(builder, cgutils.voidptr_t(None)) for _ in range(3)]
        with cgutils.if_unlikely(builder, status.is_error):
            api = context.get_python_api(builder)
            state = api.gil_ensure()
            convention.raise_error(builder, api, status)
            for name in "PyErr_Fetch", "PyErr_NormalizeException":
                kind = ir.FunctionType(ir.VoidType(), [slot.type for slot in slots])
                builder.call(cgutils.get_or_insert_function(builder.module, kind, name), slots)
            api.decref(builder.load(slots[0]))
            api.decref(builder.load(slots[2]))
            api.gil_release(state)
        return builder.ptrtoint(builder.load(slots[1]), _WORD)

    @primitive(types.int64, emit)
    def attempt(objective: Any, constraints: Any, course: Any, run: Any, until: int) -> int:
        raise TypeError("only compiled code can attempt a kernel")

    return attempt


def _emit_handle(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    api = context.get_python_api(builder)
    handler, error = (builder.inttoptr(word, api.pyobj) for word in values[:2])
    state, numbers = api.gil_ensure(), [api.long_from_longlong(word) for word in values[2:]]
    returned = api.call_function_objargs(handler, [error, *numbers])
    choice = cgutils.alloca_once_value(builder, _WORD(RAISE))
    with builder.if_then(cgutils.is_not_null(builder, returned)):
        builder.store(api.long_as_longlong(returned), choice)
    for made in error, returned, *numbers:
        api.decref(made)
    api.gil_release(state)
    with builder.if_then(cgutils.is_null(builder, returned)):
        context.call_conv.return_exc(builder)
    return builder.load(choice)


@primitive(types.int64, _emit_handle)
def handle(handler: int, error: int, far: int, number: int) -> int:
    """What the Python function at an address returns for the error and two numbers, or raises."""
    raise TypeError("only compiled code can call a handler by its address")


class Handle(types.Type):
    """In compiled code, an object stands for the structure in its attribute `plan`."""

    def __init__(self, kind: type) -> None:
        # The user's own cache must not serve code that was made for another layout.
        super().__init__(f"nbcma.Solver[{sources()}]")
        self.inner = numba_type(kind)


def expose(owner: type, kind: type) -> None:
    typeof_impl.register(owner)(lambda *_: Handle(kind))


register_model(Handle)(models.OpaqueModel)
_KEPT: list[Any] = []  # globals that compiled code has the addresses of


@unbox(Handle)
def _unbox(kind: Handle, obj: Any, c: Any) -> Any:
    plan = c.pyapi.object_getattr_string(obj, "plan")
    pointer = c.unbox(kind.inner, plan)
    c.pyapi.decref(plan)
    return NativeValue(pointer.value, is_error=pointer.is_error)


@lower_constant(Handle)
def _constant(context: Any, builder: Any, _: Handle, value: Any) -> Any:
    _KEPT.append(value)
    return context.add_dynamic_addr(builder, address_of(value.plan), info="nbcma.Solver")


@intrinsic
def plan_of(_: Any, owner: Handle) -> Any:
    return owner.inner(owner), lambda context, builder, signature, values: values[0]
