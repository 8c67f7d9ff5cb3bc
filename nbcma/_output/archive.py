"""The checkpoint file: one versioned .npz without pickles, written atomically."""

import contextlib
import hashlib
import math
import os
import shutil
import time
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

Snapshot = dict[str, NDArray[Any]]

FORMAT = 3
MARK = "nbcma_format"
_PAUSES = 0.01, 0.03, 0.1, 0.3, 1.0  # seconds between attempts to replace the file


def take(saved: Snapshot, name: str, kind: str, shape: tuple[int, ...] | None = ()) -> Any:
    """One quantity, checked for its kind of number and its shape. Scalars come as Python's."""
    if name not in saved:
        raise ValueError(f"{name} is missing")
    array = saved[name]
    if array.dtype.kind not in kind or shape not in (None, array.shape):
        raise ValueError(f"{name} has the wrong type or shape ({array.dtype}, {array.shape})")
    return array.item() if shape == () else array


def version(saved: Snapshot) -> int:
    """The format. Pickles of release 0.1 do not state it."""
    number = int(take(saved, MARK, "i")) if MARK in saved else 1
    if number > FORMAT:
        raise ValueError(f"its format ({number}) is newer than this release's: upgrade nbcma")
    if number < 1:
        raise ValueError(f"there is no format {number}")
    return number


def as_path(path: Any) -> Path:
    """An absolute path, so that an objective which changes directory cannot move the file."""
    try:
        return Path(os.fsdecode(path)).expanduser().resolve()
    except TypeError:
        raise TypeError(f"checkpoint must be a path, got {path!r}") from None


@contextlib.contextmanager
def _scratch(path: Path) -> Iterator[Path]:
    """A name beside `path` for a file that is gone afterwards."""
    owner = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]  # the name may fill the limit
    scratch = path.with_name(f".nbcma-{owner}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield scratch
    except OSError as error:
        raise type(error)(
            error.errno, f"cannot write the checkpoint: {error.strerror}", str(path)
        ) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _store(scratch: Path, members: dict[str, Any]) -> None:
    with scratch.open("wb") as file:
        np.savez(file, **members)
        file.flush()
        os.fsync(file.fileno())


def prepare(path: Path) -> None:
    """Fail now if the folder takes no new file, and clear up after writers that were killed."""
    with _scratch(path) as scratch:
        for other in path.parent.glob(f"{scratch.name[:-12]}*.tmp"):
            with contextlib.suppress(OSError):  # another program may have it open
                other.unlink()
        _store(scratch, {})


def _replace(scratch: Path, path: Path) -> None:
    """Windows refuses while a viewer, a virus scanner or a backup has either file open."""
    for pause in _PAUSES:
        with contextlib.suppress(OSError):
            return os.replace(scratch, path)
        time.sleep(pause)
    return os.replace(scratch, path)


def write(path: Any, saved: Snapshot) -> None:
    path = as_path(path)
    with _scratch(path) as scratch:
        _store(scratch, saved)
        with contextlib.suppress(OSError):
            shutil.copymode(path, scratch)
        _replace(scratch, path)
    # Or a power cut could undo the renaming. Windows and some file systems cannot sync a folder.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _members(archive: zipfile.ZipFile, size: int) -> Snapshot:
    """Every array, once its declared size has been held against the file's."""
    if MARK + ".npy" not in archive.namelist():
        raise ValueError("it is not an nbcma checkpoint")
    if sum(member.file_size for member in archive.infolist()) > size:
        raise ValueError("its arrays claim more bytes than the file has")
    saved = {}
    for member in archive.infolist():
        with archive.open(member) as stream:
            version = npy.read_magic(stream)
            header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
            shape, _, dtype = header(stream)
            if (
                dtype.hasobject
                or math.prod(shape) * dtype.itemsize != member.file_size - stream.tell()
            ):
                raise ValueError(f"{member.filename} does not hold the array it declares")
            stream.seek(0)
            saved[member.filename.removesuffix(".npy")] = npy.read_array(stream, allow_pickle=False)
    return saved


@contextlib.contextmanager
def reading(path: Any) -> Iterator[Snapshot]:
    """The quantities in a file. Whatever proves wrong with them inside the block names the file."""
    path = as_path(path)
    with path.open("rb") as file:
        try:
            try:
                with zipfile.ZipFile(file) as archive:
                    saved = _members(archive, os.fstat(file.fileno()).st_size)
            except ValueError:
                raise
            except Exception as error:  # a damaged archive fails in many ways
                raise ValueError(
                    f"it is truncated, damaged or not an nbcma checkpoint ({error})"
                ) from None
            yield saved
        except (ValueError, TypeError, KeyError, MemoryError) as error:
            raise ValueError(
                f"cannot use the checkpoint {path}: {error}. The file is untouched."
            ) from None
