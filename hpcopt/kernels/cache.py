"""The kernel cache keeps compiled code on disk for many ranks, and never serves stale code.

Numba's own cache has an index that names numbered files, and a failed write can leave it naming
old code. Here there is no index. Each file is named by a hash of all that decides its content, and
appears whole or not at all.
"""

from __future__ import annotations

import fcntl
import functools
import hashlib
import logging
import pickle
import secrets
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from hpcopt.kernels.fingerprint import fingerprint

log = logging.getLogger(__name__)
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(FunctionCache):
    """This is the cache of one kernel. While one process compiles it, the others wait."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Entries(Path(self.cache_path), self._impl.filename_base, function)
        self._held = ExitStack()

    def unlocking(self, compile_: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Wrap a compilation so that it gives the lock back however it ends."""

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
        with suppress(OSError):  # On a full disk, the next run compiles again.
            super().save_overload(signature, compiled)

    def _try_load(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # It is absent, or names a class that is gone.
            return self._load_overload(signature, context)
        return None

    def _lock(self) -> None:
        with suppress(OSError):  # Some cluster file systems have no locks.
            path = Path(self.cache_path, f"{self._py_func.__qualname__}.lock")
            fcntl.flock(self._held.enter_context(path.open("a")), fcntl.LOCK_EX)


class _Entries:
    """These are a kernel's files, one for each key: its argument types and the processor."""

    def __init__(self, folder: Path, stem: str, function: Callable[..., Any]) -> None:
        self.folder, self.stem, self.function = folder, stem, function

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        checksum, pickled = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(pickled).digest() != checksum:
            return None
        saved_key, compiled = pickle.loads(pickled)
        return compiled if saved_key == key else None

    def save(self, key: Any, compiled: Any) -> None:
        for path in self.folder.glob(f"{self.stem}.*"):
            if not path.name.startswith(self._prefix):  # It is of an earlier source.
                path.unlink(missing_ok=True)
        pickled = serialize.dumps((key, compiled))
        temporary = self.folder / f"{self._prefix}.{secrets.token_hex(8)}.partial"
        try:
            temporary.write_bytes(hashlib.sha256(pickled).digest() + pickled)
            temporary.replace(self._path(key))
        finally:
            temporary.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.stem}.*"):
            path.unlink(missing_ok=True)

    @functools.cached_property
    def _prefix(self) -> str:
        """It is found on first use, when all that the kernel calls has been defined."""
        return f"{self.stem}.{fingerprint(self.function)}"

    def _path(self, key: Any) -> Path:
        name = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self.folder / f"{self._prefix}.{name}.nbc"


@functools.cache
def _announce() -> None:
    log.info("compiling kernels for this kind of data; later runs load them from the cache")
