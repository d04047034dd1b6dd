"""A kernel's fingerprint is a hash of everything that is compiled into it.

That is its code, the code of all that it calls in any file, the constants that Numba freezes, and
the compiler. Bytecode counts as well as source, since an upgrade may replace the files under a
process that has already imported them.
"""

from __future__ import annotations

import functools
import hashlib
import sys
from collections.abc import Callable, Iterator
from enum import Enum
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

_LIBRARIES = {"numba", "numpy", "llvmlite", *sys.stdlib_module_names}  # Their versions count.
_CONSTANTS = (bool, int, float, complex, str, bytes, np.generic, np.dtype, Enum, type(None))


def fingerprint(function: Callable[..., Any]) -> str:
    """Return a short text that changes whenever the function would compile to other code."""
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    options = _file_hash(str(Path(__file__).with_name("jit.py")))
    parts = [*versions, options, *_describe(function, set())]
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:16]


def _describe(item: Any, seen: set[Any]) -> Iterator[str]:
    """Yield texts that identify a value. `seen` holds the functions that are described already."""
    if isinstance(item, _CONSTANTS):
        yield repr(item)
    elif isinstance(item, np.ndarray):
        yield f"{item.dtype} {item.shape} {hashlib.sha256(item.tobytes()).hexdigest()}"
    elif isinstance(item, tuple | frozenset):
        yield f"{type(item).__name__} of {len(item)}"
        for entry in item if isinstance(item, tuple) else sorted(item, key=repr):
            yield from _describe(entry, seen)
    elif isinstance(item, CodeType):
        yield f"{item.co_code.hex()} {item.co_names}"
        yield from _describe(item.co_consts, seen)
    elif isinstance(item, FunctionType) and not _is_of_library(item.__module__):
        yield from _describe_function(item, seen)
    elif isinstance(item, type):
        members = list(item) if issubclass(item, Enum) else getattr(item, "_fields", None)
        yield f"{item.__qualname__} {members}"
    elif hasattr(item, "py_func"):  # a compiled function
        yield from _describe(item.py_func, seen)
    elif hasattr(item, "_defn"):  # an intrinsic
        yield from _describe(item._defn, seen)
    else:
        yield str(getattr(item, "__name__", None) or getattr(item, "name", type(item)))


def _describe_function(function: FunctionType, seen: set[Any]) -> Iterator[str]:
    yield function.__qualname__
    if function in seen:
        return
    seen.add(function)
    code = function.__code__
    closure = tuple(cell.cell_contents for cell in function.__closure__ or ())
    yield _file_hash(code.co_filename)  # It also covers an `overload` beside the function.
    yield from _describe((code, function.__defaults__, closure), seen)
    yield from _describe_names(function.__globals__, sorted(_names_in(code)), seen, set())


def _describe_names(
    namespace: dict[str, Any], names: list[str], seen: set[Any], entered: set[ModuleType]
) -> Iterator[str]:
    """Describe what the names mean here, and as attributes of the modules that they lead to."""
    for name in names:
        if name not in namespace:
            continue
        item = namespace[name]
        yield from _describe(item, seen)
        if isinstance(item, ModuleType) and not (item in entered or _is_of_library(item.__name__)):
            yield from _describe_names(vars(item), names, seen, entered | {item})


def _names_in(code: CodeType) -> set[str]:
    inner = [_names_in(item) for item in code.co_consts if isinstance(item, CodeType)]
    return set(code.co_names).union(*inner)


def _is_of_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


@functools.cache
def _file_hash(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:
        return ""
