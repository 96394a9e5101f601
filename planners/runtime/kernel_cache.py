"""Numba's cache on disk, made safe against upgrades, damaged files and full disks.

Numba looks only at a kernel's own file, although a kernel holds the subroutines and constants of
others, and pip leaves the cache behind when it upgrades the sources.
"""

import contextlib
import functools
import hashlib
import re
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from filelock import FileLock
from numba.core.caching import FunctionCache, IndexDataCacheFile

_LONGEST_WAIT = 60  # seconds; the other process may have been suspended
_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


class KernelCache(FunctionCache):
    """A kernel's cache. Whatever it cannot read or write is compiled instead."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _sources_digest(function.__module__)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def one_process_at_a_time(self, compile_: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Wait while another process compiles the kernel, and then read what it has saved."""
        path = Path(self.cache_path, f"{self._impl.filename_base}.lock")

        def locked(signature: Any) -> Any:
            with contextlib.ExitStack() as stack:
                with contextlib.suppress(OSError, NotImplementedError):
                    stack.enter_context(FileLock(path, _LONGEST_WAIT))
                return compile_(signature)

        return locked

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged file may raise any error
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


class _CheckedFiles(IndexDataCacheFile):
    """Labels the machine code, since a failed write leaves the index pointing to older code."""

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._label(key, data), data))

    def load(self, key: Any) -> Any:
        label, data = super().load(key) or (None, None)
        return data if data is not None and label == self._label(key, data) else None

    def _label(self, key: Any, data: Any) -> tuple[Any, ...]:
        _, _, code = data[0]
        return self._source_stamp, key, zlib.crc32(b"".join(code))


@functools.cache
def _sources_digest(module: str) -> str:
    """A hash of the module, and of what it imports from our packages, directly or not.

    `decpomdp_envs` has constants but no compiled code, so its own imports are not followed.
    """
    package = module.partition(".")[0]
    found = [module]
    for name in found:  # the list grows meanwhile
        if name.partition(".")[0] == package:
            found += [imported for imported in _imports(name, package) if imported not in found]
    return hashlib.sha256("".join(map(_source, found)).encode()).hexdigest()


@functools.cache
def _imports(module: str, package: str) -> list[str]:
    names = (
        name
        for parent, listed in _IMPORT.findall(_source(module))
        if parent.partition(".")[0] in (package, "decpomdp_envs")
        for name in (parent, *(f"{parent}.{member}" for member in re.findall(r"\w+", listed)))
    )
    return [name for name in dict.fromkeys(names) if name in sys.modules]


@functools.cache
def _source(module: str) -> str:
    return Path(sys.modules[module].__file__ or "").read_text(encoding="utf-8")
