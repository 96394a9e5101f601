"""Give the code on a page what a reader has: the `decpomdp` command and a folder to write in.

A page whose front matter says `workspace: true` runs in a new temporary folder. It holds copies
of the files that the front matter lists under `files`, relative to the page.
"""

import contextlib
import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

_workspace = contextlib.ExitStack()


def on_config(_: Any) -> None:
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    os.environ["MPLBACKEND"] = "agg"
    sys.path.append(str(Path(__file__).parent))  # pages import `embedding` from here


def on_page_markdown(_: str, *, page: Any, **__: Any) -> None:
    if page.meta.get("workspace"):
        folder = _workspace.enter_context(tempfile.TemporaryDirectory())
        for name in page.meta.get("files", ()):
            shutil.copy(Path(page.file.abs_src_path).parent / name, folder)
        _workspace.enter_context(contextlib.chdir(folder))
        sys.path.insert(0, folder)  # as for a script that a reader runs there
        _workspace.callback(sys.path.remove, folder)


def on_page_content(_: str, **__: Any) -> None:
    _workspace.close()


def on_build_error(**_: Any) -> None:
    _workspace.close()
