"""How much work each move of a search has had, and how often it gained."""

from collections import Counter, defaultdict
from typing import Any

from planners.runtime.budget import OPERATIONS


class Tally:
    """One is shared by all the searches that a call of `solve` runs one after another.

    Attributes:
        jobs: How many have been handed to workers.
        tried: The names of the moves that have finished a turn in time.
    """

    def __init__(self) -> None:
        self.jobs = 0
        self.tried: set[str] = set()
        self._work = defaultdict[str, float](float)
        self._gains = Counter[str]()

    @property
    def work(self) -> float:
        """That of all moves."""
        return float(sum(self._work.values()))

    def count(self, move: str, work: float = 0.0, gained: bool = False, jobs: int = 0) -> None:
        """Take note of a turn of a move, as it begins or ends."""
        self._work[move] += work
        self._gains[move] += bool(gained)
        self.jobs += jobs

    def settings(self) -> dict[str, Any]:
        """What `Result.settings` says of it. A planner without moves has nothing to say."""
        moves = {
            name: {"work": float(work / (self.work or 1)), "gains": self._gains[name]}
            for name, work in self._work.items()
        }
        counted = {"search_jobs": self.jobs, "operations": OPERATIONS * self.work, "moves": moves}
        return counted if moves else {}
