"""Kernels are compiled on first use, by one process at a time, into a cache on disk."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from hpcopt.kernels.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}

_compiling = event.TimingListener()
event.register("numba:compiler_lock", _compiling)


def kernel(function: F) -> F:
    """Compile an entry point. It releases the GIL."""
    compiled = numba.njit(function, nogil=True, fastmath=_REORDER, **_OPTIONS)
    with suppress(RuntimeError):  # No folder is writable: every process compiles for itself.
        compiled._cache = KernelCache(function)
        compiled.compile = compiled._cache.unlocking(compiled.compile)
    return cast(F, compiled)


def helper(function: F) -> F:
    """Compile a function that kernels call. Its arithmetic keeps its written order."""
    # Python never calls it, and the wrapper for that takes longer to compile than most helpers do.
    options = {"fastmath": {"contract"}, "forceinline": True, "no_cpython_wrapper": True}
    return cast(F, numba.njit(function, **options, **_OPTIONS))


def cache_folder(compiled: Any) -> str | None:
    """Return the folder in which a kernel is cached, if there is one."""
    return compiled._cache.cache_path


def compile_seconds() -> float:
    """Return the time that this process has spent compiling kernels or loading them."""
    return _compiling.duration if _compiling.done else 0.0


def clock() -> float:
    """Return a wall time that stands still while kernels are compiled or loaded."""
    return time.perf_counter() - compile_seconds()
