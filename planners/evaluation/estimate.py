"""The statistics of simulated returns."""

import dataclasses
import math
from array import array
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from decpomdp_envs.errors import InputError, finite_number
from decpomdp_envs.sparse import Floats, frozen
from planners.evaluation.sampled_risk import Entropic, entropic_of, is_reliable, refusal

_KEPT_RETURNS = 1_000_000
_MOST_PADDED = 1_000_000  # stages that no episode reached


@dataclasses.dataclass(frozen=True, eq=False)
class Distribution:
    """What an `Estimate` knows beyond its means."""

    returns: Floats  # in the order of the episodes; or a uniform sample, if there were too many
    by_stage: Floats  # [reward and metrics, stages]

    @cached_property
    def ascending(self) -> Floats:
        """The returns, from the lowest up."""
        return np.sort(self.returns)


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The discounted return of some episodes: its mean, and its whole distribution.

    Attributes:
        mean: The mean return.
        stderr: Its standard error, from the sample's variance. One episode gives infinity. If
            all episodes earned the same though they need not have, it comes from the model.
        episodes: The number of episodes.
        metrics: The mean discounted total of each of the model's metrics, by name.
        metric_stderr: The standard error of each of those.
        unseen_observations: In an environment of your own, how often an agent had an observation
            that the controller does not know.
        horizon: The most decisions that an episode could have, whether by the task, a time limit
            or the controller's length. The mean covers no later ones.
        discount: That of the return.
        cut_short: The number of episodes that were stopped or truncated before they terminated.
        forbidden_actions: How often an agent chose a forbidden action, which was replaced.
    """

    mean: float
    stderr: float
    episodes: int
    metrics: dict[str, float] = dataclasses.field(default_factory=dict, hash=False, repr=False)
    metric_stderr: dict[str, float] = dataclasses.field(
        default_factory=dict, hash=False, repr=False
    )
    unseen_observations: int = dataclasses.field(default=0, repr=False)
    horizon: int | float | None = None
    discount: float = 1.0
    cut_short: int = 0
    forbidden_actions: int = 0
    # As no field, it stays out of `==` and `asdict`, while `replace` keeps it.
    _distribution: dataclasses.InitVar[Distribution | None] = None

    def __post_init__(self, _distribution: Distribution | None) -> None:
        object.__setattr__(self, "_distribution", _distribution)

    def __repr__(self) -> str:
        shown = ["mean", "stderr", "episodes", "horizon"]
        if self.discount != 1:
            shown.append("discount")
        shown.append("cut_short")
        shown += [name for name in ("unseen_observations", "forbidden_actions") if vars(self)[name]]
        return f"Estimate({', '.join(f'{name}={vars(self)[name]!r}' for name in shown)})"

    def quantile(self, share: float) -> float:
        """The lowest return such that this share of the episodes earned it or less.

        Beyond a million episodes, it comes from a uniform sample of that many.
        """
        returns = distribution_of(self).ascending
        rank = math.ceil(round(_checked(share) * returns.size, 6))  # 0.07 * 100 exceeds 7
        return float(returns[max(rank, 1) - 1])

    def tail_mean(self, share: float) -> float:
        """The mean return of this share of the episodes that earned least, known as the CVaR."""
        returns = distribution_of(self).ascending
        in_tail = max(
            _checked(share) * returns.size, 1
        )  # episodes, of which the last may be a part
        weights = (in_tail - np.arange(returns.size)).clip(0, 1)
        return float(returns @ weights / weights.sum())

    def entropic(self, risk: float) -> Entropic:
        """The entropic value of the return, as its `value`, `stderr` and `effective_episodes`.

        Raises:
            InputError: If it rests on a few extreme episodes, as it does under a strong risk.
        """
        risk = finite_number(risk, "risk")
        returns = distribution_of(self).returns
        found = entropic_of(returns, risk)
        if not is_reliable(found, returns.size):
            raise refusal(found, returns, risk, "play more episodes")
        # Where no return differed, the mean's standard error allows for what was not seen.
        return found if np.ptp(returns) else found._replace(stderr=self.stderr)

    @property
    def by_stage(self) -> Floats:
        """The mean reward at each stage, undiscounted. An episode that has ended counts with 0."""
        return distribution_of(self).by_stage[0]

    @property
    def metrics_by_stage(self) -> dict[str, Floats]:
        """The mean amount of each of the model's metrics at each stage, by name."""
        return dict(zip(self.metrics, distribution_of(self).by_stage[1:], strict=True))


def distribution_of(estimate: Estimate) -> Distribution:
    """The distribution of the returns behind an estimate that came from episodes."""
    found = vars(estimate).get("_distribution")
    if found is None:
        raise InputError("this estimate holds no episodes; get one from `planners.simulate`")
    return found


def _checked(share: object) -> float:
    checked = finite_number(share, "the share")
    if not 0 <= checked <= 1:
        raise InputError(f"the share must be from 0 to 1, such as 0.05 for 5%; got {share!r}")
    return checked


class ReturnTally:
    """Running statistics of the return and of each metric's total, in bounded memory.

    Args:
        stages: The number of decisions in an episode that does not end early.

    Attributes:
        turnover: The largest sum of the sizes of one episode's rewards.
        cut_short: The number of episodes that did not terminate, which the caller counts.
    """

    def __init__(self, metrics: Sequence[str] = (), stages: int | float = 0) -> None:
        self.count = 0
        self.turnover = 0.0
        self.cut_short = 0
        self._metrics = metrics
        self._means, self._squares = np.zeros((2, 1 + len(metrics)))
        self._returns = array("d")
        self._rng = np.random.default_rng(0)
        self._stages = int(stages) if stages <= _MOST_PADDED else 0
        self._by_stage = np.zeros((max(self._stages, 16), 1 + len(metrics)))

    def add(self, totals: Floats, turnovers: Floats) -> None:
        """Count more episodes. `totals` has a row of returns, and then one for each metric."""
        size = totals.shape[1]
        # Measured from the first episode, equal totals have exactly their value as the mean.
        means = totals[:, 0] + (totals - totals[:, :1]).mean(axis=1)
        # The squared deviations of two groups add up, with a term for the gap between their means.
        gaps = means - self._means
        share = size / (self.count + size)
        squares = ((totals - means[:, None]) ** 2).sum(axis=1)
        self._squares += squares + gaps * gaps * self.count * share
        self._means += gaps * share
        self.count += size
        self.turnover = max(self.turnover, float(turnovers.max()))
        self._keep(totals[0])

    def add_batch(self, amounts: Iterable[Floats], discount: float) -> None:
        """Count a batch of episodes, given `[reward and metrics, episodes]` for each decision."""
        by_stage = []
        totals: Any = 0.0
        turnovers: Any = 0.0
        for decision, paid in enumerate(amounts):
            discounted = paid * discount**decision
            totals = totals + discounted
            turnovers = turnovers + np.abs(discounted[0])
            by_stage.append(paid.sum(axis=1))
        self.add(totals, turnovers)
        self.add_stages(by_stage)

    def add_stages(self, sums: Sequence[Sequence[float]] | Sequence[Floats]) -> None:
        """Count `[stage, reward and metrics]`, what some episodes earned together at each stage."""
        self._stages = max(self._stages, len(sums))
        if self._stages > len(self._by_stage):
            self._by_stage = np.pad(self._by_stage, ((0, self._stages), (0, 0)))
        self._by_stage[: len(sums)] += np.reshape(sums, (len(sums), self._means.size))

    def estimate(self) -> Estimate:
        """The means so far, with their standard errors."""
        count = self.count
        (mean, *means) = self._means.tolist()
        stderr, *errors = (
            math.sqrt(squares / (count - 1) / count) if count > 1 else math.inf
            for squares in self._squares
        )
        totals = dict(zip(self._metrics, means, strict=True))
        their_errors = dict(zip(self._metrics, errors, strict=True))
        by_stage = frozen(self._by_stage[: self._stages].T / count, float)
        distribution = Distribution(frozen(self._returns, float), by_stage)
        return Estimate(
            mean,
            stderr,
            count,
            totals,
            their_errors,
            cut_short=self.cut_short,
            _distribution=distribution,
        )

    def _keep(self, returns: Floats) -> None:
        """Reservoir sampling (Vitter, 1985). The returns have been counted already."""
        room = _KEPT_RETURNS - len(self._returns)
        self._returns.frombytes(returns[:room].astype(float).tobytes())
        rest = returns[room:]
        if rest.size:
            places = self._rng.integers(1 + np.arange(self.count - rest.size, self.count))
            is_kept = places < _KEPT_RETURNS
            np.frombuffer(self._returns)[places[is_kept]] = rest[is_kept]
