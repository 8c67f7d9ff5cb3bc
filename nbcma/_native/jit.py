"""Kernels, their compiled forms and the disk cache."""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys
from numpy.typing import NDArray

from .compiler import FLAGS, Pipeline, make_callable

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Reals = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]
F = TypeVar("F", bound=Callable[..., Any])

ENABLED: bool = not numba.config.DISABLE_JIT

_ALLOCATING: set[Callable[..., Any]] = set()


def kernel(function: F) -> F:
    """Make `function` callable from compiled code. From Python it still runs as plain Python."""
    make_callable(function, allocates=False)
    return function


def allocating(function: F) -> F:
    """Mark a kernel that needs Numba's allocator."""
    _ALLOCATING.add(function)
    make_callable(function, allocates=True)
    return function


@functools.cache
def _sources() -> str:
    """A digest of all kernels: Numba watches a function's own file, but not its callees'."""
    digest = hashlib.sha256()
    # As resources, so that a zip will do.
    for folder in "_native", "_kernels", "_variants", "_confirm", "_search":
        for file in sorted((resources.files("nbcma") / folder).iterdir(), key=lambda f: f.name):
            if file.name.endswith((".py", ".pyc")):
                digest.update(file.read_bytes())
    return digest.hexdigest()


class _Cache(FunctionCache):
    """A disk cache that cannot fail a run: what is damaged is compiled again."""

    def _select(self, signature: Any, codegen: Any) -> None:
        # Numba numbers the files of one index, so processes that compile different signatures
        # at once can overwrite each other's code. One index per signature and CPU avoids that.
        key = hashlib.sha256(repr((signature, codegen.magic_tuple())).encode()).hexdigest()
        stamp = (self._impl.locator.get_source_stamp(), _sources())
        name = f"{self._impl.filename_base}.{key[:12]}"
        self._cache_file = IndexDataCacheFile(self._cache_path, name, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            self._select(sig, target_context.codegen())
            # Numba would import all that it can compile, which takes longer than the loading.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            self._select(sig, data.codegen)
            super().save_overload(sig, data)


def cached(function: F, **flags: Any) -> F:
    """`njit` without the GIL, cached on disk if some folder is writable."""
    dispatcher: Any = numba.njit(**{"nogil": True} | flags)(function)
    if ENABLED:
        with contextlib.suppress(RuntimeError, OSError):
            dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


_ENTRIES: dict[tuple[Callable[..., Any], bool], Any] = {}


def compiled(function: F, gil: bool = False) -> F:
    """The compiled form of a kernel, for calls from Python. It compiles on its first call."""
    if (function, gil) not in _ENTRIES:
        if ENABLED:
            flags = FLAGS | {"_nrt": function in _ALLOCATING, "nogil": not gil}
            entry = cached(function, pipeline_class=Pipeline, **flags)
        else:  # machine arithmetic overflows silently
            entry = np.errstate(all="ignore")(function)
        _ENTRIES.setdefault((function, gil), entry)
    return cast(F, _ENTRIES[function, gil])


class _Listener(event.Listener):
    """Passes on when the outermost compilation starts and ends."""

    def __init__(self, starts: Callable[[], None], ends: Callable[[], None]) -> None:
        self._starts, self._ends, self._depth = starts, ends, 0

    def on_start(self, _: Any) -> None:
        if not self._depth:
            self._starts()
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self._ends()


@contextlib.contextmanager
def watching_compiler(starts: Callable[[], None], ends: Callable[[], None]) -> Iterator[None]:
    """Report each time that Numba compiles, or loads from its cache, while the block runs."""
    with event.install_listener("numba:compiler_lock", _Listener(starts, ends)):
        yield
