"""What runs in a sweep's child process. It imports little, so that it is set up at once."""

import contextlib
import os
import shutil
import signal
import sys
import threading
import time
from typing import Any

import psutil


def set_up(parent: int, folders: list[str], own_folder: str) -> None:
    """Leave Ctrl-C and the standard streams to the parent, and end as soon as it does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent, own_folder), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    sys.path += [*folders, own_folder]


def carry_out(*arguments: Any) -> str:
    """`measuring.carry_out`, which the parent has no need to import."""
    from planners.experiments import measuring

    return measuring.carry_out(*arguments)


def _end_with(parent: int, own_folder: str) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.1)
    shutil.rmtree(own_folder, ignore_errors=True)
    os._exit(1)
