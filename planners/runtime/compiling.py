"""How kernels are compiled: cached on disk, announced once, and kept off the planners' clocks."""

import contextlib
import gc
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from planners.runtime.kernel_cache import KernelCache

NOTICE = "Compiling the numerical kernels. This takes some seconds, and later runs reuse them."


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` with Numba on its first call. It runs without the interpreter lock."""
    with _jit_enabled():
        compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    with contextlib.suppress(RuntimeError, OSError):  # no writable folder, or no source to hash
        compiled._cache = cache = KernelCache(function)
        compiled.compile = cache.one_process_at_a_time(compiled.compile)
    compiled.compile = global_compiler_lock(_jit_enabled()(compiled.compile))
    return compiled


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Set `NUMBA_DISABLE_JIT` aside, since the kernels' SIMD types exist only in compiled code."""
    config: Any = numba.config
    if not (setting := config.DISABLE_JIT):
        yield
        return
    with global_compiler_lock:
        config.DISABLE_JIT = 0
        try:
            yield
        finally:
            config.DISABLE_JIT = setting


def allocating(function: Callable[..., Any]) -> Any:
    """Let kernels call `function`, which makes arrays. It compiles sooner than a kernel would."""
    return register_jitable(error_model="numpy", no_cfunc_wrapper=True)(function)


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


@contextlib.contextmanager
def helped_by(module: str, arguments: Sequence[str]) -> Iterator[None]:
    """If the block compiles anything, run `module` beside it once for each argument.

    Numba compiles one kernel at a time, so only other processes can use other cores. They fill
    the cache, and end with the block.
    """
    with contextlib.ExitStack() as stack:

        def start() -> None:
            folders = (entry for entry in sys.path if isinstance(entry, str))  # as `import` does
            paths = {"PYTHONPATH": os.pathsep.join(folders)}
            quiet = subprocess.DEVNULL
            for argument in arguments:
                command = [sys.executable, "-P", "-m", module, argument]
                with contextlib.suppress(OSError):
                    helper = subprocess.Popen(
                        command, stdin=quiet, stdout=quiet, stderr=quiet, env=os.environ | paths
                    )
                    stack.callback(helper.wait)
                    stack.callback(helper.kill)

        _ANNOUNCER.start_helper = start
        try:
            yield
        finally:
            _ANNOUNCER.start_helper = None


def working_seconds() -> float:
    """A clock that stands still while kernels are compiled or read from the cache."""
    return _STOPWATCH.read()


def leave_out(seconds: float) -> None:
    """Take off that clock a wait, just ended, in which another process compiled for this one."""
    _STOPWATCH.leave_out(seconds)


class _Stopwatch(event.Listener):
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth = 0
        self._paused_at = 0.0
        self._lost = 0.0
        self._collects = False

    def on_start(self, _: Any) -> None:
        with self._lock:
            if self._depth == 0:
                self._paused_at = time.perf_counter()
                self._collects = gc.isenabled()
                gc.disable()  # it would take a tenth of the compiler's time
            self._depth += 1

    def on_end(self, _: Any) -> None:
        with self._lock:
            if self._depth == 1:
                self._lost += time.perf_counter() - self._paused_at
                if self._collects:
                    gc.enable()
            self._depth = max(self._depth - 1, 0)

    def leave_out(self, seconds: float) -> None:
        with self._lock:
            self._lost += seconds

    def read(self) -> float:
        with self._lock:
            return (self._paused_at if self._depth else time.perf_counter()) - self._lost


class _Announcer(event.Listener):
    announced = False
    start_helper: Callable[[], None] | None = None

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if not (dispatcher.py_func.__module__ or "").startswith("planners."):
            return
        if not self.announced:
            self.announced = True
            logging.getLogger("planners").warning(NOTICE)
        if self.start_helper is not None and isinstance(dispatcher._cache, KernelCache):
            self.start_helper()
            self.start_helper = None

    def on_end(self, _: Any) -> None:
        pass


_STOPWATCH = _Stopwatch()
_ANNOUNCER = _Announcer()
event.register("numba:compiler_lock", _STOPWATCH)
event.register("numba:compile", _ANNOUNCER)
