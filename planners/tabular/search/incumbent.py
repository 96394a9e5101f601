"""The best controller so far, as the moves that work on whole controllers see it."""

import math

from planners.runtime.monitor import Monitor, Ranked
from planners.runtime.task import Task
from planners.tabular.choices import Choices
from planners.tabular.responses.ascent import ValuedTeam

_TIE = 1e-11  # as a share of the value
_NOTABLE = 1e-7  # as a share of the value
LITTLE_MEMORY = 20  # states per agent
_WORTH_MUCH_MEMORY = 1e-3  # the share of the value that more states must gain


def is_worth_its_memory(found: Ranked, other: Ranked | None) -> bool:
    """Whether a controller is small, or else clearly better than the other."""
    if other is None or max(found.controller.memory) <= LITTLE_MEMORY:
        return True
    return found.value - other.value > _WORTH_MUCH_MEMORY * abs(found.value)


class Incumbent:
    """Values here are counted from the rewards' centre, as those of best responses are."""

    def __init__(self, task: Task, monitor: Monitor) -> None:
        self._task = task
        self._monitor = monitor

    @property
    def value(self) -> float:
        """The value of the monitor's best controller."""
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

    @property
    def to_beat(self) -> float:
        """The value above which a controller gains notably."""
        return self.value + self.notable

    def margin(self, share: float) -> float:
        """A share of the size of the best value."""
        best = self._monitor.best
        scale = self._task.scale
        return share * scale.size(scale.offset if best is None else best.value)

    def offer(self, team: list[Choices], loop_to: int | None) -> bool:
        """Have the monitor judge a team. Returns whether it gained notably."""
        to_beat = self.to_beat
        monitor = self._monitor
        with monitor.offering():
            controller = self._task.controller([choices.rules() for choices in team], loop_to)
            monitor.offer(controller, monitor.tally.jobs)
        return self.value > to_beat

    def offer_if_better(self, team: ValuedTeam) -> bool:
        """The same for a finite horizon, if the team's known value promises a notable gain."""
        return team.value > self.to_beat and self.offer(team.choices, loop_to=None)
