"""What a result tells of the search that found it."""

from typing import Any

from planners.runtime.budget import DRAWS
from planners.runtime.result import Record
from planners.runtime.tally import Tally


class Logbook:
    """The history and the settings of a result.

    Attributes:
        history: The records so far, which only `record` changes.
    """

    def __init__(self, most_records: int = 100_000) -> None:
        self.history: list[Record] = []
        self._most_records = most_records
        self._notes: dict[str, Any] = {}

    def note(self, **settings: Any) -> None:
        """Add plain JSON data to the settings."""
        self._notes.update(settings)

    def record(self, record: Record) -> None:
        """Add to the history. Times never go back, and a long history loses every other record."""
        earliest = self.history[-1].seconds if self.history else 0.0
        self.history.append(record._replace(seconds=max(record.seconds, earliest)))
        if len(self.history) > self._most_records:
            del self.history[1::2]

    def settings(self, tally: Tally) -> dict[str, Any]:
        """The notes, and the work that was done."""
        draws = {"draws": DRAWS * tally.work} if self._notes.get("flatten") is False else {}
        return self._notes | draws | tally.settings()
