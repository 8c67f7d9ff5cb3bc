"""Random generators in an objective, whose copies in workers must not draw the same numbers."""

import contextlib
import functools
import hashlib
import os
import pickle
import random
import weakref
from typing import Any

import numpy as np


class Noisy(functools.partial[float]):
    """A noise model around a function, with its generator in the keyword `state`."""

    recipe: tuple[Any, ...]  # how to make one like it, with a stream of its own

    def keep_apart(self, *recipe: Any) -> "Noisy":
        """Have every copy, pickled or forked, draw other numbers than this one."""
        self.recipe = recipe
        _NOISY.add(self)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return self.recipe


_NOISY: weakref.WeakSet[Noisy] = weakref.WeakSet()
_KINDS = np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random, Noisy


def _state(stream: Any) -> bytes:
    if isinstance(stream, Noisy):
        return bytes(stream.keywords["state"])
    if isinstance(stream, random.Random):
        return pickle.dumps(stream.getstate())
    if isinstance(stream, np.random.RandomState):
        return pickle.dumps(stream.get_state(legacy=False))
    return pickle.dumps(getattr(stream, "bit_generator", stream).state)


def _origin(stream: Any) -> bytes:
    return hashlib.sha256(_state(stream)).digest()


def _seed(stream: Any, entropy: bytes) -> None:
    """From 32 bytes."""
    words = np.frombuffer(entropy, np.uint32)
    if isinstance(stream, Noisy):
        stream.keywords["state"][:] = words.view(np.uint64)
    elif isinstance(stream, random.Random):
        stream.seed(entropy)
    elif isinstance(stream, np.random.RandomState):
        with contextlib.suppress(TypeError):  # around another bit generator, which is seeded itself
            stream.seed(words)
    else:
        bits = getattr(stream, "bit_generator", stream)
        bits.state = type(bits)(words).state


def _after_fork() -> None:
    for noisy in _NOISY:
        _seed(noisy, os.urandom(32))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _is_stream(value: Any) -> bool:
    return issubclass(type(value), _KINDS) and not isinstance(value, random.SystemRandom)


def _held_by(owner: Any) -> list[Any]:
    """The generators that pickling `owner` would copy."""
    import cloudpickle

    found: dict[int, Any] = {}

    class Finder(cloudpickle.CloudPickler):
        def reducer_override(self, value: Any) -> Any:
            if _is_stream(value):
                found[id(value)] = value
            return super().reducer_override(value)

    # What cannot be pickled is for the pool to report, whose pickler may know a way.
    with open(os.devnull, "wb") as nowhere, contextlib.suppress(Exception):
        Finder(nowhere, protocol=5, buffer_callback=lambda buffer: None).dump(owner)
    return list(found.values())


class Streams:
    """The generators of an objective. Pickled along with it, they are the very ones of its copy.

    Only those that it is seen to draw from are seeded anew. One that it merely copies, as
    scikit-learn does with `random_state`, is there to give every evaluation the same numbers.
    """

    def __init__(self, fun: Any, args: tuple[Any, ...]) -> None:
        self._streams = _held_by((fun, args))
        self._origins = list(map(_origin, self._streams))
        self._idle: dict[int, bytes] = {}  # the states of those that have not been drawn from

    def arrive(self, fun: Any) -> None:
        """In a worker: add the generators of the function's module, which is imported, not sent."""
        names = getattr(getattr(fun, "func", fun), "__globals__", {})
        own = [names[name] for name in sorted(names) if _is_stream(names[name])]
        own = [stream for stream in own if not any(stream is known for known in self._streams)]
        self._streams, self._origins = [*self._streams, *own], [*self._origins, *map(_origin, own)]
        self._idle = {
            i: _state(stream)
            for i, stream in enumerate(self._streams)
            if not isinstance(stream, Noisy)
        }

    def seed(self, key: bytes, drawing: frozenset[int]) -> None:
        """Start the streams of the evaluation `key`. `drawing` is what other workers have seen."""
        for i, stream in enumerate(self._streams):
            if i in drawing or i not in self._idle:
                _seed(stream, hashlib.sha256(b"%d %b %b" % (i, self._origins[i], key)).digest())

    def drawing(self) -> frozenset[int]:
        """Which generators the objective has drawn from."""
        idle = self._idle.items()
        self._idle = {i: state for i, state in idle if _state(self._streams[i]) == state}
        return frozenset(range(len(self._streams))).difference(self._idle)
