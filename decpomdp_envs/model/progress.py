"""Notes on the progress of a model that takes long to build."""

import logging
import time

_FIRST_NOTE = 2.0  # seconds
_LATER_NOTES = 10.0


class BuildProgress:
    """Logs a note now and then. A model that builds within two seconds gives none."""

    def __init__(self) -> None:
        self._due = time.monotonic() + _FIRST_NOTE
        self._has_advised = False

    def is_due(self) -> bool:
        """Whether it is time for a note."""
        return time.monotonic() >= self._due

    def note(self, text: str) -> None:
        """Log how far the work has come. The first note also names the way round it."""
        advice = "" if self._has_advised else " A large team builds at once with FactoredBuilder."
        logging.getLogger("decpomdp_envs").warning("Building the model: %s.%s", text, advice)
        self._due = time.monotonic() + _LATER_NOTES
        self._has_advised = True
