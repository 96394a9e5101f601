"""The settings of annealing. No one choice suits all models, so the search learns which do well."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from planners.factored.timing import Timing

_REMEMBERED = 4
_FROM_THE_BEST = 0.6  # the share of the draws that copy good settings
_REDRAWN = 0.25  # the chance that each field of a copy is drawn anew


class AnnealingSettings(NamedTuple):
    """How one run learns."""

    temperature: float  # the first, for scores whose standard deviation is 1
    step: float  # for a run of 100 iterations
    noise: float  # the share of choices that are made at random
    decay: float  # what one iteration's samples count for in the next
    caution: float  # 0, 0.5 or 1; an advantage is scaled by this power of its share of the samples
    trace: float  # a further discount on later rewards, which trades bias for less noise
    reach: int  # of the terms that score an agent; see `Structure.credit`
    episodes: int  # per iteration
    memory: int
    is_blind: bool  # the agents ignore what they observe, which leaves far less to learn
    period: int  # after a prefix, stages this far apart learn one table; with 0 none do
    prefix: int
    ties: int | None  # the period of `Structure.phases` that ties agents in a whole team's run

    def without_shortcuts(self, episodes: int) -> "AnnealingSettings":
        """The settings for a run with so many episodes that it need not trade bias for noise."""
        step = min(self.step, 0.08)
        trace = max(self.trace, 0.8)
        return self._replace(episodes=episodes, step=step, trace=trace, period=0, is_blind=False)


_CHOICES: dict[str, tuple[Any, ...]] = {  # a choice that is listed twice is drawn twice as often
    "temperature": (0.0, 1.0, 2.0, 2.0, 2.0, 4.0, 4.0, 4.0),
    "step": (0.06, 0.12, 0.12, 0.12, 0.24, 0.24),
    "noise": (0.01, 0.04, 0.04, 0.04, 0.04, 0.12),
    "decay": (0.3, 0.6, 0.6, 0.85, 0.85, 0.85, 0.85),
    "caution": (0.0, 0.0, 0.0, 0.5, 0.5, 1.0),
    "trace": (0.0, 0.5, 0.5, 0.5, 0.8, 0.8, 0.8, 1.0),
    "reach": (0, 0, 0, 0, 0, 0, 1, 1, 1, 2),
    "episodes": (64, 128, 128, 128, 256),
    "memory": (1,) * 16 + (2,) * 6 + (3, 4),  # sampling seldom finds a use for many states
    "is_blind": (False, False, True),
    "period": (0,) * 9 + (1, 2, 2, 3, 4),
    "prefix": (0, 0, 2, 4),
    "ties": (None,) * 6 + (1, 2, 2, 0, 3, 4),
}
_LONG = 30  # decisions, beyond which a table for each stage would get too few samples
_PERIODS_IF_LONG = (0, 0, 0, 1, 2, 2, 3, 4)


class Tuner:
    """Draws settings at random, or near those that did best."""

    def __init__(self, timing: Timing, rng: np.random.Generator) -> None:
        is_long = timing.loop_to is not None or timing.stages > _LONG
        self._rng = rng
        self._choices = dict(_CHOICES)
        if is_long:
            self._choices["period"] = _PERIODS_IF_LONG
        self._best: list[tuple[float, AnnealingSettings]] = []
        self._values: list[float] = []
        self._recent: deque[AnnealingSettings] = deque(maxlen=_REMEMBERED)

    @property
    def median_value(self) -> float:
        """What a typical run from random rules reaches."""
        return float(np.median(self._values)) if self._values else -np.inf

    def draw(self) -> AnnealingSettings:
        """The settings of the next run."""
        rng = self._rng
        good = [settings for _, settings in self._best] + list(self._recent)
        fresh = {name: values[rng.integers(len(values))] for name, values in self._choices.items()}
        if not good or rng.random() > _FROM_THE_BEST:
            return AnnealingSettings(**fresh)
        redrawn = {name: value for name, value in fresh.items() if rng.random() < _REDRAWN}
        return good[rng.integers(len(good))]._replace(**redrawn)

    def note_value(self, settings: AnnealingSettings, value: float) -> None:
        """Take note of what a run from random rules reached."""
        self._values.append(value)
        self._best.append((value, settings))
        self._best.sort(key=lambda run: -run[0])
        del self._best[_REMEMBERED:]

    def note_gain(self, settings: AnnealingSettings) -> None:
        """Take note of a run that improved a plan."""
        self._recent.append(settings)
