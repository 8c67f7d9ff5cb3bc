"""C structures that Python and compiled code both read by attribute.

A structure holds numbers, arrays and other structures, all in one block of memory. Crossing into
Numba passes one pointer, and a copy of the block is a copy of everything.

A `Vector` and the rows of a `Matrix` are padded with zeros to whole SIMD vectors, and a `Matrix`
to whole tiles, so that the inner loops have no remainders. Other arrays have their exact shape.
"""

import ctypes
import functools
from collections.abc import Iterator
from math import prod
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_constant, lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, typeof_impl, unbox

from .jit import Floats, Ints, Singles, Words
from .simd import LANES, primitive

Vector = Annotated[Floats, "one padded row"]
Matrix = Annotated[Floats, "padded rows and columns"]
SingleMatrix = Annotated[Singles, "padded rows and columns"]
Table = Annotated[Floats, "rows and columns"]
Shape = tuple[int, ...]
Shapes = dict[str, Shape]
S = TypeVar("S", bound="Structure")

_ARRAYS: dict[Any, tuple[str, int]] = {
    Floats: ("f8", 1), Ints: ("i8", 1), Words: ("u8", 1),
    Vector: ("f8", 1), Matrix: ("f8", 2), Table: ("f8", 2), SingleMatrix: ("f4", 2),
}  # fmt: skip
_NUMBERS = {int: (ctypes.c_int64, types.int64), float: (ctypes.c_double, types.float64)}
_WORD = ir.IntType(64)
LINE = 64  # bytes of a cache line


class Structure(ctypes.Structure):
    """Subclass this, annotate the fields and decorate with `structure`. All of them start at 0."""


class Field(NamedTuple):
    kind: Any
    offset: int
    saved_as: str


class _Place(NamedTuple):
    """Where an array lies in its block."""

    start: int
    stored: Shape
    used: Shape


_FIELDS: dict[type, dict[str, Field]] = {}
_BY_NAME: dict[str, type] = {}


def saved(name: str) -> Any:
    """Declare that a field lasts between generations. Checkpoints hold it under `name`."""
    return name


def padded(n: int) -> int:
    """The storage length of n values."""
    return -(-n // LANES) * LANES


def row_length(n: int) -> int:
    """The storage length of a matrix row. Strides with a large power of two thrash the cache."""
    return padded(n) + LANES * (padded(n) % 128 == 0)


def _at(kind: type[S], block: Any, places: dict[int, _Place], origin: int) -> S:
    made = kind.from_buffer(block, origin)
    made.__dict__["memory"] = block, places, origin
    return made


class _View:
    """An array or inner structure as Python sees it. It is made on first use and then kept."""

    def __init__(self, name: str, field: Field) -> None:
        self.name, self.kind, self.offset = name, field.kind, field.offset
        dtype, ndim = _ARRAYS.get(field.kind, ("f8", 0))
        self.dtype, self.ndim, self.absent = np.dtype(dtype), ndim, (0, (0,) * ndim, ())

    def __get__(self, owner: Structure | None, _: type) -> Any:
        if owner is None:
            return self
        known = owner.__dict__
        block, places, origin = known["memory"]
        if self.ndim:
            start, shape, _used = places.get(origin + self.offset, self.absent)
            view = known[self.name] = np.ndarray(shape, self.dtype, block, start)
        else:
            view = known[self.name] = _at(self.kind, block, places, origin + self.offset)
        return view


def structure(kind: type[S]) -> type[S]:
    """Lay out the annotated fields."""
    declared = kind.__annotations__
    saved_as = {name: vars(kind).get(name, "") for name in declared}
    layout: list[tuple[str, Any]] = []
    for name, hint in declared.items():
        if hint in _NUMBERS:
            layout.append((name, _NUMBERS[hint][0]))
        else:  # an array is its distance from the structure, and its shape
            ctype = ctypes.c_int64 * (1 + _ARRAYS[hint][1]) if hint in _ARRAYS else hint
            layout.append(("_" + name, ctype))
    kind._fields_ = layout
    fields = _FIELDS[kind] = {}
    for (name, hint), (slot, _) in zip(declared.items(), layout, strict=True):
        fields[name] = Field(hint, getattr(kind, slot).offset, saved_as[name])
        if hint not in _NUMBERS:
            setattr(kind, name, _View(name, fields[name]))
    _BY_NAME[f"{kind.__module__}.{kind.__qualname__}"] = kind
    kind._numba_type_ = numba_type(kind)  # type: ignore[attr-defined]  # the dispatcher's short cut
    return kind


def _stored(hint: Any, shape: Shape) -> Shape:
    if hint is SingleMatrix:  # twice as many numbers fit into a vector
        return padded(shape[0]), 2 * row_length(-(-shape[1] // 2))
    if hint is Vector:
        return (row_length(shape[0]),)
    return (padded(shape[0]), row_length(shape[1])) if hint is Matrix else shape


@functools.cache
def _locate(kind: type, path: str) -> tuple[int, Field]:
    """The field at a dotted path, and the offset of the structure that holds it."""
    name, _, rest = path.partition(".")
    field = _FIELDS[kind][name]
    if not rest:
        return 0, field
    origin, inner = _locate(field.kind, rest)
    return field.offset + origin, inner


def allocate(
    kind: type[S],
    shapes: Shapes,
    tail: type[Structure] | None = None,
    tail_shapes: Shapes | None = None,
) -> S:
    """A zeroed structure with the arrays that `shapes` names by dotted paths. Others stay empty.

    A structure of the type `tail` follows it directly, for `tail_of` to find.
    """
    size = ctypes.sizeof(kind)
    parts: list[tuple[Any, int, Shapes]] = [
        (kind, 0, shapes),
        *([(tail, size, tail_shapes or {})] if tail else []),
    ]
    end, places, origins = size + (ctypes.sizeof(tail) if tail else 0), {}, {}
    for part, base, wanted in parts:
        for path, shape in wanted.items():
            origin, field = _locate(part, path)
            key, start = base + origin + field.offset, end + -end % LINE
            places[key], origins[key] = (
                _Place(start, _stored(field.kind, shape), shape),
                base + origin,
            )
            end = start + int(_ARRAYS[field.kind][0][1]) * prod(places[key].stored)
    block = _aligned(np.zeros(end + LINE, np.uint8))
    words = block[: end // 8 * 8].view(np.int64)
    for key, (start, stored, _) in places.items():
        words[key // 8 : key // 8 + 1 + len(stored)] = start - origins[key], *stored
    return _at(kind, block, places, 0)


def _aligned(raw: Any) -> Any:
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(raw)) % LINE
    return raw[skip : skip - LINE]


def address_of(made: Structure) -> int:
    return ctypes.addressof(made)


def size_of(made: Structure) -> int:
    """The bytes of a structure from `allocate`, with its arrays."""
    return int(made.__dict__["memory"][0].size)


def clone(original: S) -> S:
    """A copy of a structure from `allocate`."""
    block, places, _ = original.__dict__["memory"]
    twin = _aligned(np.empty(block.size + LINE, np.uint8))
    twin[:] = block
    return _at(type(original), twin, places, 0)


def overwrite(twin: S, original: S) -> S:
    """Make a clone equal to its original again. It keeps its views, which are costly to make."""
    twin.__dict__["memory"][0][:] = original.__dict__["memory"][0]
    return twin


def transfer(old: Structure, new: Structure) -> None:
    """Copy all numbers, and the arrays that have the same shape in both."""
    for name, field in _FIELDS[type(old)].items():
        value = getattr(old, name)
        if field.kind in _FIELDS:
            transfer(value, getattr(new, name))
        elif field.kind in _NUMBERS:
            setattr(new, name, value)
        elif value.shape == getattr(new, name).shape:
            getattr(new, name)[...] = value


def alias(owner: Structure, name: str, other: str) -> None:
    """Make an array that has no memory of its own stand for another one."""
    _, places, origin = owner.__dict__["memory"]
    fields = _FIELDS[type(owner)]
    places[origin + fields[name].offset] = places[origin + fields[other].offset]
    setattr(owner, "_" + name, getattr(owner, "_" + other))
    owner.__dict__.pop(name, None)


def lasting(owner: Structure) -> Iterator[tuple[str, Structure, str, Any]]:
    """The saved fields of a structure and of those within it: the name in a checkpoint, the owner,
    the attribute, and the number or a view of the array without its padding."""
    _, places, origin = owner.__dict__["memory"]
    for name, field in _FIELDS[type(owner)].items():
        if field.kind in _FIELDS:
            yield from lasting(getattr(owner, name))
        elif field.saved_as and field.kind in _NUMBERS:
            yield field.saved_as, owner, name, getattr(owner, name)
        elif field.saved_as and (place := places.get(origin + field.offset)):
            yield field.saved_as, owner, name, getattr(owner, name)[tuple(map(slice, place.used))]


# Numba's side: a structure is a pointer to its first byte.


class _Pointer(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name)

    @property
    def fields(self) -> dict[str, Field]:
        return _FIELDS[_BY_NAME[self.name]]


class _Class(types.Dummy):
    """A subclass of `Structure`, as a constant in compiled code."""

    def __init__(self, name: str) -> None:
        super().__init__(f"type[{name}]")
        self.instance = _Pointer(name)


def numba_type(kind: type) -> Any:
    return _Pointer(f"{kind.__module__}.{kind.__qualname__}")


register_model(_Pointer)(models.OpaqueModel)
register_model(_Class)(models.OpaqueModel)
lower_constant(_Class)(lambda context, *_: context.get_dummy_value())
typeof_impl.register(Structure)(lambda value, _: numba_type(type(value)))
typeof_impl.register(type(Structure))(
    lambda kind, _: _Class(numba_type(kind).name) if kind in _FIELDS else None
)


@unbox(_Pointer)
def _unbox(_: Any, obj: Any, c: Any) -> Any:
    buffer = c.pyapi.alloca_buffer()
    failed = cgutils.is_not_null(c.builder, c.pyapi.get_buffer(obj, buffer))
    pointer = c.builder.load(c.builder.bitcast(buffer, cgutils.voidptr_t.as_pointer()))
    c.pyapi.release_buffer(buffer)
    return NativeValue(pointer, is_error=failed)


@functools.cache
def _type_of(hint: Any) -> Any:
    if hint in _ARRAYS:
        return types.Array(getattr(types, _ARRAYS[hint][0]), _ARRAYS[hint][1], "C")
    return _NUMBERS[hint][1] if hint in _NUMBERS else numba_type(hint)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _Pointer

    def generic_resolve(self, owner: _Pointer, name: str) -> Any:
        return _type_of(owner.fields[name].kind) if name in owner.fields else None


def _slot(builder: Any, owner: Any, offset: int, kind: Any) -> Any:
    return builder.bitcast(builder.gep(owner, [_WORD(offset)]), kind.as_pointer())


@lower_getattr_generic(_Pointer)
def _get(context: Any, builder: Any, pointer: _Pointer, owner: Any, name: str) -> Any:
    hint, offset, _ = pointer.fields[name]
    kind = _type_of(hint)
    if hint in _NUMBERS:
        return builder.load(_slot(builder, owner, offset, context.get_value_type(kind)))
    if hint not in _ARRAYS:
        return builder.gep(owner, [_WORD(offset)])
    start, *shape = (
        builder.load(_slot(builder, owner, offset + 8 * k, _WORD)) for k in range(1 + kind.ndim)
    )
    item, model = _WORD(kind.dtype.bitwidth // 8), context.data_model_manager[kind]
    data = builder.bitcast(
        builder.gep(owner, [start]), context.get_data_type(kind.dtype).as_pointer()
    )
    fields = {
        "data": data, "itemsize": item, "nitems": functools.reduce(builder.mul, shape),
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, [*(builder.mul(n, item) for n in shape[1:]), item]),
    }  # fmt: skip
    array = model.get_value_type()(None)
    for field, value in fields.items():
        array = builder.insert_value(array, value, model.get_field_position(field))
    return array


@lower_setattr_generic(_Pointer)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    hint, offset, _ = signature.args[0].fields[name]
    value = context.cast(builder, args[1], signature.args[1], _type_of(hint))
    builder.store(value, _slot(builder, args[0], offset, value.type))


def _emit_tail(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [_WORD(ctypes.sizeof(_BY_NAME[signature.args[0].name]))])


@primitive(lambda owner, kind: kind.instance, _emit_tail)
def tail_of(owner: Structure, kind: type[S]) -> S:
    """The structure that `allocate` put behind `owner`, which does not know its type."""
    known = owner.__dict__
    if "tail" not in known:
        block, places, _ = known["memory"]
        known["tail"] = _at(kind, block, places, ctypes.sizeof(owner))
    return known["tail"]  # type: ignore[no-any-return]
