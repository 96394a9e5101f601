"""How far a simulated episode is played."""

import math
from collections.abc import Iterator

from planners.evaluation.infinite import cut_horizon
from planners.evaluation.long_run import MOST_DECISIONS, NeverEnds

_REMAINDER = 1e-6  # the share of an infinite episode's weight that is left unplayed


def decisions_played(discount: float, horizon: int | float) -> int | float:
    """The horizon, or where an infinite one is cut. Without a discount it is not."""
    return cut_horizon(discount, _REMAINDER) if horizon == math.inf and discount < 1 else horizon


def numbered(decisions: int | float) -> Iterator[int]:
    """The numbers of an episode's decisions. One that seems to have no end is refused."""
    yield from range(int(decisions) if decisions < math.inf else MOST_DECISIONS)
    if decisions == math.inf:
        raise NeverEnds(
            f"this policy may never finish: an episode has had {MOST_DECISIONS:,} decisions"
        )
