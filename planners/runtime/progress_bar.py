"""The progress bar of a long search."""

import contextlib
import sys
from collections.abc import Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    """It shows only on a terminal, and vanishes at the end of the block."""
    bar = Progress(
        TextColumn("Planning"),
        BarColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=bool(sys.stdout and sys.stdout.isatty()),  # a pipe keeps its lines
        disable=not (sys.stderr and sys.stderr.isatty()),
    )
    with contextlib.nullcontext() if bar.disable else bar:
        yield bar
