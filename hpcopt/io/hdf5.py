"""What all of hpcopt's HDF5 files share: a kind, a format version, and distrust on reading."""

from __future__ import annotations

import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import h5py
import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.output import replacing

SIGNATURE = b"\x89HDF\r\n\x1a\n"
# HDF5 1.10's structures carry checksums, and every current reader opens them.
LIBRARY_VERSIONS = ("v110", "v110")
_MAX_COMPRESSION = 2000


class Kind(NamedTuple):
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
    """What an HDF5 file says it is, if it can be opened."""
    with (
        suppress(OSError, KeyError, ValueError, RuntimeError),
        h5py.File(path, "r", locking=False) as file,
    ):
        return text(file.attrs["kind"])
    return None


@contextmanager
def reading(path: str | os.PathLike[str], kind: Kind) -> Iterator[h5py.File]:
    """Open without locks, which cluster file systems often lack. Any fault is an InputError."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            found, version = text(file.attrs.get("kind", "")), file.attrs.get("format_version")
            if not found or version is None:
                raise InputError(
                    f"{path}: an HDF5 file, but not an hpcopt {kind.name}: it lacks the attributes "
                    "'kind' and 'format_version'. See docs/formats.md."
                )
            if found != kind.name:
                raise InputError(f"{path}: is a {found}, where a {kind.name} is needed.")
            if not 1 <= int(version) <= kind.version:
                raise InputError(
                    f"{path}: has format version {version}, and this hpcopt reads up to version "
                    f"{kind.version}. It needs a newer hpcopt."
                )
            yield file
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
    """Build a model-sized file in memory, so that HDF5 never meets a full disk."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver=LIBRARY_VERSIONS) as file:
        kind.stamp(file)
        yield file
    with replacing(path) as output:
        output.write(image.getbuffer())


def put(group: h5py.Group, name: str, array: np.ndarray) -> None:
    group.create_dataset(name, data=array, fletcher32=array.size > 0 and array.ndim > 0)


def checked_text(text: str) -> np.bytes_:
    """For an attribute: a fixed-length string, which unlike other strings has a checksum."""
    return np.bytes_(text.encode())


def put_words(group: h5py.Group, name: str, words: Sequence[str]) -> None:
    """Fixed-length UTF-8, which unlike variable-length strings is covered by the checksum."""
    encoded = [word.encode() for word in words]
    put(group, name, np.array(encoded, h5py.string_dtype(length=max([1, *map(len, encoded)]))))


def dataset(
    group: h5py.Group, name: str, kinds: str, shape: Sequence[int | None], filled: bool = False
) -> h5py.Dataset:
    """The named array, if its NumPy kind is among `kinds` and it has that shape (None: any).

    Unless it may be `filled` with a default value, the file must be large enough to hold it.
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


def finite(group: h5py.Group, name: str, shape: Sequence[int | None]) -> np.ndarray:
    array = dataset(group, name, "f", shape)[:].astype(np.float64, copy=False)
    if not np.isfinite(array).all():
        raise Damaged(f"'{name}' has a number that is not finite.")
    return array


def words(group: h5py.Group, name: str) -> list[str]:
    return [text(word) for word in dataset(group, name, "SO", [None])[:]]


def text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def is_hdf5_name(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith((".h5", ".hdf5"))
