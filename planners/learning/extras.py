"""A clear error where a framework's extra is not installed."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needing_extra(extra: str) -> Iterator[None]:
    """Name the extra to install if an import in the block finds no module."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"planners.learning.{extra} needs {error.name}; install it with "
            f"pip install 'decpomdp-envs[{extra}]'",
            name=error.name,
        ) from error
