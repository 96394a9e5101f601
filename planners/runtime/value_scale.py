"""The scale on which values are compared: that of what good controllers earn.

The largest reward says little about it. A huge penalty may only forbid an action, and a constant
added to every reward changes no choice.
"""

import sys
from typing import NamedTuple

import numpy as np

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import outcomes_of
from decpomdp_envs.sparse import Floats

_EPSILON = sys.float_info.epsilon
_JUMP = 30  # the ratio between one size of reward and the next
_MOST_CUTS = 3


class ValueScale(NamedTuple):
    """The scale of a model's values over one horizon.

    Attributes:
        centre: A reward that good controllers earn. Planners count rewards from here.
        offset: The value of earning `centre` at every stage.
        noise: Rewards that are this near to `centre` differ from it only by rounding.
        step: The distance from `centre` to the nearest reward that really differs.
    """

    centre: float
    offset: float
    noise: float
    step: float

    @classmethod
    def of(cls, model: DecPOMDP, horizon: int | float) -> "ValueScale":
        """The centre is the best reward of the state in which that is nearest to 0."""
        reward = model.expected_reward
        table = outcomes_of(model)
        best = reward.max(axis=0)
        centre = float(best[np.abs(best).argmin()])
        sizes = np.add.reduceat(table.probability * np.abs(table.reward), table.row_start[:-1])
        # The test on signs keeps out the rounding of rows in which nothing cancels.
        is_mixed = np.minimum.reduceat(table.reward, table.row_start[:-1]) < 0
        is_mixed &= np.maximum.reduceat(table.reward, table.row_start[:-1]) > 0
        cancelled = (sizes - np.abs(reward.ravel()))[is_mixed].max(initial=0)
        noise = 8 * _EPSILON * (abs(centre) + float(cancelled))
        distances = np.abs(reward - centre)
        real = distances[distances > noise]
        step = float(real.min()) if real.size else abs(centre) or 1.0
        return cls(centre, centre * total_weight(model.discount, horizon), noise, step)

    def size(self, value: float) -> float:
        """How large `value` is, as far as the team's choices go."""
        return max(abs(value - self.offset), self.step)

    def rounding(self, value: float) -> float:
        """How far apart two computations of the same `value` may be."""
        return 1e-13 * self.size(value) + 16 * _EPSILON * abs(self.offset)

    def is_negligible(self, margin: float, value: float) -> bool:
        """Whether a proof that leaves `margin` open still shows `value` to be optimal."""
        return margin <= 1e-6 * self.size(value)

    def meets(self, value: float, upper: float) -> bool:
        """Whether only rounding lies between `value` and the bound `upper`."""
        gap = max(upper - value, self.rounding(value))
        is_rounding = gap <= 1e-9 * self.size(value) + 2 * self.rounding(value)
        return is_rounding and self.is_negligible(gap, value)


def total_weight(discount: float, horizon: int | float) -> float:
    """The value of earning 1 at every stage."""
    stages = min(horizon, 1e200)
    if discount in (0, 1):
        return stages if discount else 1.0
    return float(np.expm1(stages * np.log(discount))) / (discount - 1)


def reward_cuts(distances: Floats, noise: float) -> list[float]:
    """Where to cut off the rewards that dwarf the rest, given their distances from the centre.

    The cuts ascend, and most models have none. Whether the large rewards or the small ones decide
    a task cannot be told in advance, so a search tries both views.
    """
    sizes = np.unique(distances[distances > noise])
    jumps = sizes[1:] / sizes[:-1]
    largest = np.sort(np.argsort(-jumps, kind="stable")[:_MOST_CUTS])
    ends = (largest[jumps[largest] >= _JUMP]).tolist()
    # Penalties may also grow by small steps, as a power of a queue's length does.
    top = ends[0] if ends else sizes.size - 1
    while top > 0 and sizes[top] >= _JUMP * sizes[top // 2]:
        ends.insert(0, top := top // 2)
    return (3 * sizes[ends]).tolist()
