"""How kernels are compiled: on first use, by one process at a time, into a cache on disk.

Numba does not notice when a callee in another file changes, so each kernel file stands alone.
"""

from __future__ import annotations

import fcntl
import functools
import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])
log = logging.getLogger(__name__)

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}

_compiling = event.TimingListener()
event.register("numba:compiler_lock", _compiling)


def kernel(function: F) -> F:
    """Compile an entry point. It releases the GIL."""
    compiled = numba.njit(function, nogil=True, fastmath=_REORDER, error_model="numpy")
    with suppress(RuntimeError):  # No folder is writable: every process compiles for itself.
        compiled._cache = cache = _SharedCache(function)
        compiled.compile = cache.unlocking(compiled.compile)
    return cast(F, compiled)


def helper(function: F) -> F:
    """Compile a function that kernels call. Its arithmetic keeps its written order."""
    options = {"fastmath": {"contract"}, "error_model": "numpy", "forceinline": True}
    return cast(F, numba.njit(function, **options))


def cache_folder(compiled: Any) -> str | None:
    """Where a kernel is kept, if anywhere."""
    return compiled._cache.cache_path


def compile_seconds() -> float:
    """The time this process has spent compiling kernels or loading them from the cache."""
    return _compiling.duration if _compiling.done else 0.0


def clock() -> float:
    """Wall time that stands still while kernels are compiled or loaded."""
    return time.perf_counter() - compile_seconds()


class _SharedCache(FunctionCache):
    """Numba's cache, made safe for many ranks at once and for damaged or full folders."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._held = ExitStack()

    def unlocking(self, compile_: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Give the lock back however a compilation ends."""

        def compile_and_unlock(signature: Any) -> Any:
            with global_compiler_lock, self._held:
                return compile_(signature)

        return compile_and_unlock

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would import its whole compiler here, which doubles a warm start.
        rtsys.initialize(context)
        found = self._try_load(signature, context)
        if found is None:
            _announce()
            self._lock()  # Held until the kernel is saved, so that the other ranks only load it.
            found = self._try_load(signature, context)
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            try:
                super().save_overload(signature, compiled)
            except Exception:  # A damaged index fails in whatever way its bytes decide.
                self.flush()
                super().save_overload(signature, compiled)

    def _try_load(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # Damaged: compile it again.
            return self._load_overload(signature, context)
        return None

    def _lock(self) -> None:
        with suppress(OSError):  # Some cluster file systems have no locks.
            path = Path(self.cache_path, f"{self._py_func.__qualname__}.lock")
            fcntl.flock(self._held.enter_context(path.open("a")), fcntl.LOCK_EX)


@functools.cache
def _announce() -> None:
    log.info("compiling kernels for this kind of data; later runs load them from the cache")
