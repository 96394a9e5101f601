"""What an environment hands over to be shown."""

from collections.abc import Sequence
from typing import NamedTuple


class Moment(NamedTuple):
    """An episode after `stage` decisions, in indices."""

    stage: int
    state: Sequence[int]  # the value of each variable; a tabular model has one
    observations: Sequence[int]
    actions: Sequence[int] | None  # those that led here; None at the start
    reward: float  # what they earned
