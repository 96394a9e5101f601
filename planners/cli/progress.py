"""What happens while `decpomdp solve` runs: a progress bar, and the best so far kept on disk."""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from planners.cli import output
from planners.cli.out_file import OutFile
from planners.runtime.progress_bar import progress_bar

if TYPE_CHECKING:
    from rich.progress import Progress

    from planners import Result

_TICK = 0.2  # seconds
_LAST_WAIT = 1.0  # seconds


@contextlib.contextmanager
def planning_progress(
    time_limit: float | None, out: OutFile | None
) -> Iterator[Callable[[Result], None]]:
    """Yield the callback for `solve`. A thread does the writing, so that planning does not wait."""
    with progress_bar() as bar:
        watcher = _Watcher(bar, time_limit, out)
        watcher.start()
        try:
            yield watcher.on_improvement
        finally:
            watcher.ended_at = time.monotonic()
            watcher.finished.set()
            watcher.join()


class _Watcher(threading.Thread):
    def __init__(self, bar: Progress, time_limit: float | None, out: OutFile | None) -> None:
        super().__init__(name="progress", daemon=True)
        self.finished = threading.Event()
        self.ended_at = math.inf
        self._bar = bar
        self._out = out
        self._row = bar.add_task("", total=time_limit)
        self._latest: tuple[Result, float] | None = None
        self._failure: Exception | None = None

    def on_improvement(self, result: Result) -> None:
        if self._failure is not None:
            output.note(f"Note: planning ends, since its progress cannot be saved: {self._failure}")
            raise StopIteration
        self._latest = (result, time.monotonic())

    def run(self) -> None:
        saved = None
        if self._out is not None:
            self._out.evaluate_earlier(lambda: time.monotonic() > self.ended_at + _LAST_WAIT)
        while not self.finished.wait(_TICK):
            if self._latest is None:
                continue
            result, when = self._latest
            shown = output.value_text(result.value, result.stderr, result.estimated)
            self._bar.update(
                self._row,
                completed=result.seconds + time.monotonic() - when,
                description=f"best value {shown}",
            )
            if self._out is not None and result is not saved:
                try:
                    self._out.offer(result)
                except Exception as error:
                    self._failure = error
                    return
                saved = result
