"""This module holds what all of hpcopt's HDF5 files share.

Each file states its kind and format version, and nothing in it is trusted on reading.
"""

from __future__ import annotations

import io
import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import h5py
import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.guard import Guard
from hpcopt.io.output import is_stream, replacing

SIGNATURE = b"\x89HDF\r\n\x1a\n"
# HDF5 1.10's structures carry checksums, and every current reader opens them.
LIBRARY_VERSIONS = ("v110", "v110")
_MAX_COMPRESSION = 2000
_WORDS_AT_ONCE = 1 << 16
_MAX_PADDED_BYTES = 64  # for each word, beyond four times the words' mean length


class Kind(NamedTuple):
    """This is a kind of file, with the format version that this release writes."""

    name: str
    version: int

    def stamp(self, file: h5py.File) -> None:
        file.attrs["kind"] = self.name
        file.attrs["format_version"] = self.version


class Damaged(Exception):
    """A file's contents contradict its format."""


def is_hdf5(path: str | os.PathLike[str]) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(len(SIGNATURE)) == SIGNATURE
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None


def kind_of(path: str) -> str | None:
    """Return the kind that an HDF5 file states, or None if it cannot be opened or states none."""
    with suppress(OSError, KeyError, ValueError, RuntimeError), _open(path) as file:
        return text(file.attrs["kind"])
    return None


def _open(path: str | os.PathLike[str]) -> h5py.File:
    """Open a file without locks, which cluster file systems often lack."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
    # This process has the file open already, and HDF5 wants the same flags each time.
    return h5py.File(path, "r")


@contextmanager
def reading(path: str | os.PathLike[str], kind: Kind) -> Iterator[h5py.File]:
    """Open a file of this kind. Any fault met while it is open becomes an InputError."""
    with decoding(path, kind), _open(path) as file:
        found, version = text(file.attrs.get("kind", "")), file.attrs.get("format_version")
        if not found or version is None:
            raise InputError(
                f"{path}: an HDF5 file, but not an hpcopt {kind.name}: it lacks the attributes "
                "'kind' and 'format_version'. See docs/reference/formats.md."
            )
        if found != kind.name:
            raise InputError(f"{path}: is a {found}, where a {kind.name} is needed.")
        if not 1 <= int(version) <= kind.version:
            raise InputError(
                f"{path}: has format version {version}, and this hpcopt reads up to version "
                f"{kind.version}. It needs a newer hpcopt."
            )
        yield file


@contextmanager
def decoding(path: str | os.PathLike[str], kind: Kind) -> Iterator[None]:
    """Turn any fault that is met in what a file holds into an InputError."""
    try:
        yield
    except InputError:
        raise
    except (
        Damaged,
        OSError,
        KeyError,
        ValueError,
        TypeError,
        RuntimeError,
        OverflowError,
    ) as error:
        cause = str(error.args[-1] if error.args else error).splitlines()[0]
        raise InputError(f"{path}: this {kind.name} is damaged or truncated: {cause}") from None


@contextmanager
def writing(path: str | os.PathLike[str], kind: Kind) -> Iterator[h5py.File]:
    """Write a file of this kind, which takes the place of `path` once it is whole."""
    is_piped = is_stream(path)
    with replacing(path) as output:
        guard = Guard(output.fileno())
        image = io.BytesIO()  # HDF5 must seek, which a pipe cannot.
        try:
            with h5py.File(image if is_piped else guard, "w", libver=LIBRARY_VERSIONS) as file:
                kind.stamp(file)
                yield file
        finally:
            if guard.error:  # It is the cause of anything that HDF5 has raised since.
                raise guard.error
        output.write(image.getbuffer())


def put(group: h5py.Group, name: str, array: np.ndarray) -> None:
    """Write an array with a checksum."""
    group.create_dataset(name, data=array, fletcher32=array.size > 0 and array.ndim > 0)


def narrowed(counts: np.ndarray) -> np.ndarray:
    """Return whole numbers from 0 up in the narrowest unsigned type that holds them."""
    return counts.astype(np.min_scalar_type(int(counts.max(initial=0))), copy=False)


def checked_text(text: str) -> np.bytes_:
    """Return an attribute's text at a fixed length, since other strings have no checksum."""
    return np.bytes_(text.encode())


def can_pad(count: int, longest: int, total: int) -> bool:
    """Return whether words of these bytes can be padded to the longest without much waste."""
    return longest * count <= 4 * total + _MAX_PADDED_BYTES * count


def put_words(group: h5py.Group, name: str, words: Sequence[str]) -> None:
    """Write words as UTF-8, padded to the longest unless that would waste much room."""
    encoded = [word.encode() for word in words]
    longest, total = max(map(len, encoded), default=0), sum(map(len, encoded))
    if can_pad(len(encoded), longest, total):
        put(group, name, np.array(encoded, h5py.string_dtype(length=max(1, longest))))
        return
    # HDF5's own checksum does not cover strings of variable length.
    stored = group.create_dataset(name, data=encoded, dtype=h5py.string_dtype())
    stored.attrs["crc32"] = words_checksum(encoded)


def dataset(
    group: h5py.Group, name: str, kinds: str, shape: Sequence[int | None], filled: bool = False
) -> h5py.Dataset:
    """Return the named array, if its NumPy kind is among `kinds` and it has that shape.

    None in `shape` allows any length. Unless the array may be `filled` with a default value,
    the file must be large enough to hold it.
    """
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise Damaged(f"it has no array '{name}'.")
    found = group[name]
    if not isinstance(found, h5py.Dataset) or found.dtype.kind not in kinds or found.external:
        raise Damaged(f"'{name}' is not an array of the right type.")
    if found.ndim != len(shape) or any(
        want not in (None, have) for want, have in zip(shape, found.shape, strict=True)
    ):
        raise Damaged(f"'{name}' has shape {found.shape}, which does not fit the other arrays.")
    if found.is_virtual or (
        not filled and found.nbytes > _MAX_COMPRESSION * group.file.id.get_filesize()
    ):
        raise Damaged(f"'{name}' claims {found.size:,} entries, which the file does not hold.")
    return found


def finite(
    group: h5py.Group, name: str, shape: Sequence[int | None], part: Any = ...
) -> np.ndarray:
    """Read an array of doubles, or a part of it, and refuse one that is not finite."""
    array = dataset(group, name, "f", shape)[part].astype(np.float64, copy=False)
    if not np.isfinite(array).all():
        raise Damaged(f"'{name}' has a number that is not finite.")
    return array


def words(group: h5py.Group, name: str, places: np.ndarray | None = None) -> list[str]:
    """Read what `put_words` wrote, or numbers as words. Some ascending `places` may be chosen."""
    stored = dataset(group, name, "iuSO", [None])
    places = np.arange(stored.size) if places is None else places
    found: list[str] = []
    checksum, is_summed = 0, "crc32" in stored.attrs
    for start in range(0, stored.size, _WORDS_AT_ONCE):
        chosen = places[slice(*np.searchsorted(places, [start, start + _WORDS_AT_ONCE]))]
        if chosen.size or is_summed:
            some = stored[start : start + _WORDS_AT_ONCE]
            found += map(text, some[chosen - start].tolist())
            checksum = words_checksum(some, checksum, start) if is_summed else 0
    if is_summed and stored.attrs["crc32"] != checksum:
        raise Damaged(f"'{name}' has a bad checksum.")
    return found


def words_checksum(encoded: Iterable[bytes], earlier: int = 0, start: int = 0) -> int:
    """Return the CRC-32 of words on lines of their own, given that of those before `start`."""
    return zlib.crc32(b"\n" * bool(start) + b"\n".join(encoded), earlier)


def text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def is_hdf5_name(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith((".h5", ".hdf5"))
