"""A child process that carries out runs, so that a planner which crashes takes nothing with it.

Requests and answers pass through private pipes. The child ends as soon as its parent does.
"""

import contextlib
import os
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

from decpomdp_envs import InputError
from decpomdp_envs.loading import Model
from planners.experiments import messages
from planners.experiments.run_files import failure_text
from planners.experiments.suite import Run

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


class Worker:
    """Carries out one run at a time on `threads` cores. Its process starts on first use.

    It imports a user's planner from `folders` if it is there, and else from the run's own copy.
    """

    def __init__(self, threads: int = 1, folders: Sequence[str] = ()) -> None:
        self._threads, self._homes = threads, folders
        self._process: subprocess.Popen[bytes] | None = None
        self._folder = Path(tempfile.mkdtemp(prefix="decpomdp-"))
        self._lock = threading.Lock()
        self._closed = False

    def carry_out(self, run: Run, model: Model) -> str:
        """The text of the run's file. If the process dies, that is the run's failure."""
        process = self._started(run.choice.sources)
        assert process.stdin is not None
        assert process.stdout is not None
        try:
            messages.send_request(process.stdin, run, model, self._threads)
            return messages.receive(process.stdout).decode(errors="surrogatepass")
        except InputError as error:
            return failure_text(run, str(error))
        except (EOFError, OSError):
            code = process.wait()
            self._stop()
        how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
        return failure_text(run, f"the run's process {how}; it crashed or ran out of memory")

    def close(self) -> None:
        """End the process, also from another thread and in the middle of a run."""
        self._closed = True
        self._stop()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _started(self, sources: Mapping[str, bytes]) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise RuntimeError("the worker is closed")
            for name, source in sources.items():
                (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
                if not (self._folder / name).exists():
                    (self._folder / name).write_bytes(source)
            if self._process is None or self._process.poll() is not None:
                limits = dict.fromkeys(_THREAD_VARIABLES, str(self._threads))
                path = os.pathsep.join([*sys.path, *self._homes, str(self._folder)])
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "planners.experiments.worker", self._folder],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env={**os.environ, **limits, "PYTHONPATH": path},
                    start_new_session=True,  # Ctrl-C is the parent's to handle
                )
            return self._process

    def _stop(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process is not None:
            process.kill()
            with contextlib.suppress(OSError), process:  # closes the pipes and waits
                pass


def _serve() -> None:
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # What a planner prints must reach neither the pipe nor the sweep's own standard output.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    inbox: queue.SimpleQueue[messages.Request] = queue.SimpleQueue()
    from planners.experiments.measuring import carry_out

    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    while True:
        messages.send(answers, carry_out(*inbox.get()).encode(errors="surrogatepass"))


def _listen(requests: BinaryIO, inbox: "queue.SimpleQueue[messages.Request]") -> None:
    try:
        while True:
            inbox.put(messages.receive_request(requests))
    except EOFError:  # the pipe closes when the parent ends, however it ends
        shutil.rmtree(sys.argv[1], ignore_errors=True)
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)


if __name__ == "__main__":
    _serve()
