"""Writing files so that a reader sees the old content or the new, never a part."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from decpomdp_envs.errors import InputError

PathLike = str | os.PathLike[str]


def require_writable(path: PathLike) -> None:
    """Refuse a path that `atomic_writer` could not write, leaving nothing behind."""
    with _explained(path):
        draft = _draft_beside(_target(path))
        draft.touch(exist_ok=False)
        draft.unlink()


def would_replace(path: PathLike, other: PathLike) -> bool:
    """Whether writing to `path` would replace the file at `other`."""
    try:  # names cannot tell, since a disk may ignore letter case
        return os.path.samefile(path, other)
    except (OSError, ValueError):
        return False


@contextlib.contextmanager
def atomic_writer(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` when the block ends without an error."""
    with _explained(path):
        target = _target(path)
        draft = _draft_beside(target)
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write `text` to `path` as UTF-8, atomically."""
    with atomic_writer(path) as file:
        file.write(text.encode("utf-8", errors="backslashreplace"))


def _target(path: PathLike) -> Path:
    target = Path(os.path.realpath(path))
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise InputError(f"cannot write {path}: it is a folder; give the name of a file")
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file; choose another path")
    if not target.parent.is_dir():
        raise InputError(
            f"cannot write {path}: the folder {Path(path).parent} does not exist; "
            "create it or choose another path"
        )
    return target


def _draft_beside(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex}.tmp")


@contextlib.contextmanager
def _explained(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"cannot write {path}: {cause}; choose another path") from error
