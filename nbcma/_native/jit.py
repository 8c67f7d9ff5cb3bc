"""Kernels, their compiled forms and the disk cache."""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator
from importlib import resources
from pathlib import Path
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


def _contents(folder: Any) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith((".py", ".pyc")):
            yield entry.read_bytes()
        elif entry.name != "__pycache__" and entry.is_dir():
            yield from _contents(entry)


@functools.cache
def sources() -> str:
    """A digest of the package: Numba watches a function's own file, but not its callees'."""
    # As resources, so that a zip will do.
    return hashlib.sha256(b"".join(_contents(resources.files("nbcma")))).hexdigest()[:12]


with contextlib.suppress(OSError):
    sources()  # now, or an upgrade under a running process would file old code as new


class _Cache(FunctionCache):
    """A disk cache that cannot fail a run: what is damaged is compiled again."""

    def _select(self, signature: Any, codegen: Any) -> None:
        # Numba writes an index before its data, and reuses the data's name. After a kill or in a
        # race, the index then leads to other code. So all that decides the code is in the name.
        stamp, config = self._impl.locator.get_source_stamp(), numba.config
        compiler = numba.__version__, config.OPT, config.BOUNDSCHECK
        key = hashlib.sha256(repr((signature, codegen.magic_tuple(), stamp, compiler)).encode())
        name = f"{self._impl.filename_base}.{sources()}.{key.hexdigest()[:12]}"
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
            # The folder serves one folder of sources, so these are of sources that are gone.
            for file in Path(self._cache_path).glob("*.nb[ic]"):
                if sources() not in file.name:
                    file.unlink()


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
