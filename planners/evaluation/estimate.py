"""The statistics of simulated returns."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from decpomdp_envs.sparse import Floats


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The mean discounted return of some episodes.

    Attributes:
        mean: The mean return.
        stderr: Its standard error, from the sample's variance. One episode gives infinity. If
            all episodes earned the same though they need not have, it comes from the model.
        episodes: The number of episodes.
        metrics: The mean discounted total of each of the model's metrics, by name.
        metric_stderr: The standard error of each of those.
        unseen_observations: In an environment of your own, how often an agent had an observation
            that the controller does not know.
    """

    mean: float
    stderr: float
    episodes: int
    metrics: dict[str, float] = dataclasses.field(default_factory=dict, hash=False, repr=False)
    metric_stderr: dict[str, float] = dataclasses.field(
        default_factory=dict, hash=False, repr=False
    )
    unseen_observations: int = dataclasses.field(default=0, repr=False)


class Tally:
    """Running statistics of the return and of each metric's total, in constant memory.

    Attributes:
        turnover: The largest sum of the sizes of one episode's rewards.
    """

    def __init__(self, metrics: Sequence[str] = ()) -> None:
        self.count, self.turnover, self._metrics = 0, 0.0, metrics
        self._means, self._squares = np.zeros((2, 1 + len(metrics)))

    def add(self, totals: Floats, turnovers: Floats) -> None:
        """Count more episodes. `totals` has a row of returns, and then one for each metric."""
        size = totals.shape[1]
        means = totals[:, 0] + (totals - totals[:, :1]).mean(axis=1)
        gaps, share = means - self._means, size / (self.count + size)
        squares = ((totals - means[:, None]) ** 2).sum(axis=1)
        self._squares += squares + gaps * gaps * self.count * share
        self._means += gaps * share
        self.count += size
        self.turnover = max(self.turnover, float(turnovers.max()))

    def estimate(self) -> Estimate:
        """The means so far, with their standard errors."""
        count, (mean, *means) = self.count, self._means.tolist()
        stderr, *errors = (
            math.sqrt(own / (count - 1) / count) if count > 1 else math.inf for own in self._squares
        )
        totals, their_errors = (
            dict(zip(self._metrics, own, strict=True)) for own in (means, errors)
        )
        return Estimate(mean, stderr, count, totals, their_errors)
