"""How kernels are compiled: cached on disk, announced once, and kept off the planners' clocks."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

from planners.runtime.kernel_cache import KernelCache

NOTICE = "Compiling the numerical kernels. This takes some seconds, and later runs reuse them."


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` with Numba on its first call. It runs without the interpreter lock."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError, OSError):  # no writable folder, or no source to hash
        compiled._cache = KernelCache(function)
    return compiled


def subroutine(function: Callable[..., Any]) -> Any:
    """Let kernels call `function`. It cannot allocate arrays, and pays for no reference counts."""
    return register_jitable(error_model="numpy", no_cfunc_wrapper=True, _nrt=False)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Like `subroutine`, for the body of an inner loop, where a call would cost more than it."""
    return register_jitable(
        error_model="numpy", forceinline=True, no_cfunc_wrapper=True, _nrt=False
    )(function)


def summing(function: Callable[..., Any]) -> Any:
    """Like `subroutine`, for a loop whose sums may be reordered so that they run in vectors."""
    return register_jitable(fastmath={"reassoc", "nsz"}, no_cfunc_wrapper=True, _nrt=False)(
        function
    )


def working_seconds() -> float:
    """A monotonic clock that stands still while kernels are compiled or read from the cache."""
    return _STOPWATCH.read()


class _Stopwatch(event.Listener):
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth = 0
        self._paused_at = 0.0
        self._lost = 0.0

    def on_start(self, _: Any) -> None:
        with self._lock:
            if self._depth == 0:
                self._paused_at = time.perf_counter()
            self._depth += 1

    def on_end(self, _: Any) -> None:
        with self._lock:
            if self._depth == 1:
                self._lost += time.perf_counter() - self._paused_at
            self._depth = max(self._depth - 1, 0)

    def read(self) -> float:
        with self._lock:
            return (self._paused_at if self._depth else time.perf_counter()) - self._lost


class _Announcer(event.Listener):
    announced = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self.announced and module.startswith("planners."):
            self.announced = True
            logging.getLogger("planners").warning(NOTICE)

    def on_end(self, _: Any) -> None:
        pass


_STOPWATCH = _Stopwatch()
event.register("numba:compiler_lock", _STOPWATCH)
event.register("numba:compile", _Announcer())
