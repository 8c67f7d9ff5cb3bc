"""A short way through Numba's compiler, which halves the wait for the first solve.

Numba optimizes every function and makes machine code of it, and then does so again in each caller.
Here a kernel is only translated. The one that Python calls is optimized once, with all it uses.
"""

import contextlib
import functools
import gc
import operator
import re
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import FunctionType
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import compiler, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import PassManager
from numba.core.errors import NumbaError
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.cpython.builtins import do_minmax
from numba.extending import lower_builtin, type_callable

from .lowering import Lowering

# Full fastmath would make isfinite always true. Without Numba's runtime (`_nrt`) a kernel
# counts no references, and one that allocates does not compile.
FLAGS: dict[str, Any] = {
    "fastmath": {"contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
# What Numba then says, of the kernel itself or of a NumPy function that it calls.
_ALLOCATES = "NRT required", "Only accept returning of array passed into the function"
VERBOSE = ContextVar("verbose", default=False)  # whether to announce compiling on any stderr

_PASSES = (
    untyped_passes.TranslateByteCode, untyped_passes.FixupArgs, untyped_passes.IRProcessing,
    untyped_passes.ReconstructSSA, typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis, typed_passes.AnnotateTypes, Lowering,
    typed_passes.NoPythonBackend,
)  # fmt: skip


class _Whole(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        # The loops that would gain from unrolling are those of `simd.py`, which has done that.
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization, tuning.loop_unrolling, tuning.loop_interleaving = (
            True,
            False,
            False,
        )
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _Part(_Whole):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@functools.cache
def _announce() -> None:
    print(
        "nbcma is compiling for a few seconds. It does so once for each feature.", file=sys.stderr
    )


def replace_calls(
    function: Callable[..., Any], returns: Callable[..., Any], emit: Callable[..., Any]
) -> None:
    """Have compiled code replace calls of `function` by what `emit` builds."""

    def typer(*args: Any) -> Any:
        return returns(*map(types.unliteral, args))

    typer.__wrapped__ = function  # type: ignore[attr-defined]  # Numba reads the signature
    type_callable(function)(lambda context: typer)
    lower_builtin(function, *[types.Any] * function.__code__.co_argcount)(emit)


def _extreme(comparison: Any) -> Callable[..., Any]:
    """`min` or `max` of numbers, in line. Numba's own are compiled for each set of types."""

    def function(*numbers: Any) -> Any:
        raise TypeError("only compiled code can call this")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return do_minmax(context, builder, signature.args, values, comparison)

    def typer(context: Any) -> Any:
        return lambda a, b, c=None: context.unify_types(
            *map(types.unliteral, (a, b) if c is None else (a, b, c))
        )

    type_callable(function)(typer)
    lower_builtin(function, types.VarArg(types.Any))(emit)
    return function


def _int(number: Any) -> int:
    raise TypeError("only compiled code can call this")


def _emit_int(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.cast(builder, values[0], signature.args[0], types.int64)


replace_calls(_int, lambda _: types.int64, _emit_int)
_QUESTIONS = "resolve_function_type", "resolve_setitem"
_TYPED: dict[Any, Any] = {}
_BUILTINS = {"min": _extreme(operator.lt), "max": _extreme(operator.gt), "int": _int}


def _remembering(resolve: Callable[..., Any]) -> Callable[..., Any]:
    def remembered(*question: Any) -> Any:
        if ConfigStack().top().nrt or (isinstance(question[-1], dict) and question[-1]):
            return resolve(*question)
        key = tuple(tuple(part) if isinstance(part, list | dict) else part for part in question)
        if key not in _TYPED:
            _TYPED[key] = resolve(*question)
        return _TYPED[key]

    return remembered


@contextlib.contextmanager
def _hurrying(typing: Any) -> Iterator[None]:
    """Type each call in kernels once, and collect no garbage until the end."""
    if _QUESTIONS[0] in vars(typing):  # within another compilation
        yield
        return
    collecting = gc.isenabled()
    vars(typing).update({name: _remembering(getattr(typing, name)) for name in _QUESTIONS})
    gc.disable()
    try:
        yield
    finally:
        for name in _QUESTIONS:
            delattr(typing, name)
        if collecting:
            gc.enable()


class AllocationError(TypeError):
    """Not one of Numba's errors, which each caller would quote at length."""


class Pipeline(compiler.CompilerBase):
    """Kernels need few of Numba's passes, unless they use NumPy's array functions."""

    def define_pipelines(self) -> list[Any]:
        if self.state.flags.nrt:
            return [compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)]
        manager = PassManager("kernel")
        for one in _PASSES:
            manager.add_pass(one, one.__name__)
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Any) -> Any:
        if VERBOSE.get() or getattr(sys.stderr, "isatty", bool)():
            _announce()
        kind = _Part if self.state.flags.no_compile else _Whole
        self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        twin = FunctionType(function.__code__, function.__globals__ | _BUILTINS)
        with _hurrying(self.state.typingctx):
            try:
                return super().compile_extra(functools.update_wrapper(twin, function, updated=()))
            except AllocationError as error:  # of a kernel that this one calls
                message = str(error)
            except NumbaError as error:
                if not any(sign in str(error) for sign in _ALLOCATES):
                    raise
                file, first = twin.__code__.co_filename, twin.__code__.co_firstlineno
                line = [first, *re.findall(rf"{re.escape(file)} \((\d+)\)", str(error))][-1]
                message = (
                    f"the kernel {twin.__name__} allocates ({file}, line {line}). Kernels cannot"
                    " use lists, np.zeros, a + b or a[:] = b on arrays: declare work arrays in the"
                    " variant's state, and fill them with loops or axpby"
                )
        raise AllocationError(message)  # out here, it leaves Numba's long traceback behind


def make_callable(function: Callable[..., Any], allocates: bool) -> None:
    """Let compiled code call a Python function, which is translated for each set of types."""

    @functools.cache
    def translated(*kinds: Any) -> Any:
        flags, options = compiler.Flags(), FLAGS | {"_nrt": allocates, "nopython": True}
        cpu_target.options.parse_as_flags(flags, options | {"no_cpython_wrapper": True})
        flags.no_compile = True
        contexts = cpu_target.typing_context, cpu_target.target_context
        return compiler.compile_extra(*contexts, function, kinds, None, flags, {}, None, Pipeline)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        done = translated(*map(types.unliteral, signature.args))
        context.add_linking_libs([done.library])
        return context.call_internal(builder, done.fndesc, done.signature, values)

    replace_calls(function, lambda *kinds: translated(*kinds).signature.return_type, emit)
