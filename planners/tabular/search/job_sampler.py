"""The search's random choices of what to try next. No one setting suits all models."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from planners.tabular.search.windows import Round

_LONGEST_WINDOW = 20
_REMEMBERED = 24


class JobSampler:
    """Draws the shapes of jobs, and remembers the temperatures at which restarts did best."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self._good_temperatures: deque[float] = deque(maxlen=_REMEMBERED)

    @property
    def good_temperatures(self) -> tuple[float, ...]:
        """The first temperatures of the best recent runs."""
        return tuple(self._good_temperatures)

    def remember(self, temperatures: Iterable[float]) -> None:
        """Take note of first temperatures that did well."""
        self._good_temperatures.extend(temperatures)

    def seed(self) -> int:
        """The seed of one job."""
        return int(self.rng.integers(2**63))

    def restart(self, stages: int) -> Round:
        """A round that begins from random rules."""
        return Round(stages, int(self.rng.choice([12, 20, 40], p=[0.3, 0.5, 0.2])))

    def window(self, most_stages: int, has_memory: bool) -> Round:
        """A round of windows. Short ones with few iterations gain most for their work."""
        if has_memory and self.rng.random() < 0.12:
            # A split of memory may pay only many stages later, so its window is long.
            stages = int(self.rng.integers(most_stages // 4, 2 * most_stages)) + 1
            return Round(min(stages, most_stages), 0)
        span = min(most_stages + 0.5, _LONGEST_WINDOW) / 2
        stages = min(round(2 * span ** self.rng.random() ** 1.2), most_stages)
        return Round(stages, int(self.rng.choice([5, 10, 20, 40], p=[0.45, 0.33, 0.16, 0.06])))

    def stretch(self, horizon: int, longest: int, discount: float) -> tuple[int, int]:
        """The first stage and the length of a stretch. A plan's two ends get extra turns."""
        stages = min(horizon, longest)
        if discount < 1 and self.rng.random() < 0.75:  # most of a discounted value is earned early
            scale = min(1 / (1 - discount), horizon)
            stages = int(np.clip(self.rng.exponential(2 * scale) + 4, 1, stages))
            start = self.rng.exponential(scale) - stages / 2
        else:
            start = self.rng.uniform(-0.25, 1.25) * (horizon - stages)
        return int(np.clip(start, 0, horizon - stages)), stages
