"""How the search on parts compares plans: at given prices, or by the task's own objective."""

from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Bools, Floats

TIE = 1e-12  # as a share of the value

_NOTABLE = 1e-5  # a gain, as a share of the value


class Worth(NamedTuple):
    """What plans are sorted by: first how well they keep the limits, and then their value."""

    safety: float
    value: float


class Prices(NamedTuple):
    """What each criterion is worth. Those that are `strict` go before all others."""

    weights: Floats  # [criteria]
    strict: Bools  # [criteria]
    idle: Floats  # [criteria], the levels of a team that does nothing
    floors: Floats | None = None  # [limits]; if given, reaching them goes before all else

    def worth(self, levels: Floats) -> Worth:
        """How well the strict criteria or the floors are kept, and the weighted sum of all."""
        if self.floors is None:
            safety = levels[self.strict].sum()
        else:
            safety = standing(levels, self.floors).safety
        # Only ten digits count, or rounding errors in the safety would outweigh any value.
        return Worth(float(f"{safety:.9e}"), float(levels @ self.weights))

    def size(self, value: float) -> float:
        """How large a value is, without any constant that is added to every reward."""
        return min(abs(value), abs(value - float(self.idle @ self.weights)))

    def exceeds(self, new: Worth, old: Worth) -> bool:
        """Whether a plan keeps the limits better than another, or else earns notably more."""
        notably_more = old.value + _NOTABLE * self.size(old.value) + TIE * abs(old.value)
        return new > Worth(old.safety, notably_more)


def standing(levels: Floats, floors: Floats) -> Worth:
    """A plan's worth without prices: minus its relative shortfalls, and then its lowest goal."""
    goals = levels.size - floors.size
    shortfalls = (floors - levels[goals:]).clip(0) / np.where(floors, np.abs(floors), 1)
    return Worth(-float(shortfalls.sum()), float(levels[:goals].min()))
