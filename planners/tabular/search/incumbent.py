"""The best controller so far, as the moves that work on whole controllers see it."""

import math

from planners.runtime.monitor import Monitor, Ranked
from planners.runtime.task import Task
from planners.tabular.choices import Choices

_TIE, _NOTABLE = 1e-11, 1e-7  # shares of the value
LITTLE_MEMORY, _WORTH_MUCH_MEMORY = 20, 1e-3  # more states must gain this share of the value


def is_worth_its_memory(found: Ranked, other: Ranked | None) -> bool:
    """Whether a controller is small, or else clearly better than the other."""
    if other is None or max(found.controller.memory) <= LITTLE_MEMORY:
        return True
    return found.value - other.value > _WORTH_MUCH_MEMORY * abs(found.value)


class Incumbent:
    """Values here are counted from the rewards' centre, as those of best responses are."""

    def __init__(self, task: Task, monitor: Monitor) -> None:
        self._task, self._monitor = task, monitor

    @property
    def value(self) -> float:
        """That of the monitor's best controller."""
        best = self._monitor.best
        return -math.inf if best is None else best.value - self._task.scale.offset

    @property
    def tie(self) -> float:
        """Values that differ by less are equal."""
        return self.margin(_TIE)

    @property
    def notable(self) -> float:
        """A smaller gain is not worth another controller, which may have much more memory."""
        return self.margin(_NOTABLE)

    def margin(self, share: float) -> float:
        """A share of the size of the best value."""
        best, scale = self._monitor.best, self._task.scale
        return share * scale.size(scale.offset if best is None else best.value)

    def offer(self, team: list[Choices], loop_to: int | None) -> bool:
        """Have the monitor judge a team. Returns whether it gained notably."""
        to_beat, monitor = self.value + self.notable, self._monitor
        with monitor.offering():
            controller = self._task.controller([own.rules() for own in team], loop_to)
            monitor.offer(controller, monitor.tally.jobs)
        return self.value > to_beat
