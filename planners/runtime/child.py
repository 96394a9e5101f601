"""Setting up a child process. This file imports little, so that it happens at once."""

import contextlib
import os
import shutil
import signal
import sys
import threading
import time

import psutil


def set_up(parent: int, folders: list[str], scratch_folder: str) -> None:
    """Leave Ctrl-C and the standard streams to the parent, and end as soon as it does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent, scratch_folder), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    sys.path += [*folders, scratch_folder]


def _end_with(parent: int, scratch_folder: str) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.1)
    shutil.rmtree(scratch_folder, ignore_errors=True)
    os._exit(1)
