"""Standard output and standard error that cannot be written, such as on a full disk."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO

from planners.cli.output import note


@contextlib.contextmanager
def guarded_streams() -> Iterator[None]:
    """Let a command run to its end, and then fail in one line if its output was lost."""
    if sys.stdout is None or sys.stderr is None:  # closed, so that `print` does nothing
        yield
        return
    out: Any = _GuardedStream(sys.stdout)
    err: Any = _GuardedStream(sys.stderr)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            yield
        except SystemExit:
            out.flush()
            if isinstance(out.failure, BrokenPipeError):  # its reader, such as `head`, has enough
                sys.exit(1)
            if out.failure is not None:
                note(
                    f"Error: cannot write to standard output: {out.failure.strerror or out.failure}"
                    "; free some space, or send the output elsewhere"
                )
                sys.exit(2)
            raise


class _GuardedStream:
    """A standard stream that notes a failed write in place of raising.

    So a command goes on to write its files, and a note that is lost costs no result.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        """Write, or drop the text."""
        with self._guard():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        """Flush, or drop what is buffered."""
        with self._guard():
            self._stream.flush()

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error
            # Python flushes the stream once more as it exits.
            with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
