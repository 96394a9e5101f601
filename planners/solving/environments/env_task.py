"""What `solve_env` was asked for, and the fresh episodes that give its results their values."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.foreign.env import ForeignEnv
from decpomdp_envs.seeding import Stream, generator
from planners.evaluation.estimate import Estimate, distribution_of
from planners.evaluation.foreign import simulate_foreign
from planners.runtime.compiling import working_seconds
from planners.runtime.result import Result

MOMENT = 0.5  # seconds, for a measurement that someone is waiting for
_FEWEST_EPISODES = 5  # of a measurement with a time limit


class SolveArguments(NamedTuple):
    """The arguments that `solve_env` shares with `solve`, as the caller gave them."""

    memory: int | Sequence[int] | None
    planner: str | Callable[..., Controller]
    jobs: int | None
    options: Mapping[str, Any] | None
    callback: Callable[[Result], object] | None
    executor: Any
    shared: bool | Sequence[Sequence[int]]
    risk: float


@dataclasses.dataclass(frozen=True)
class EnvTask:
    """The checked arguments of `solve_env`.

    Attributes:
        foreign: The environment's reader.
        make: The function that made the environment, if the caller gave one.
    """

    foreign: ForeignEnv
    make: Callable[[], Any] | None
    team_reward: str
    horizon: int | float
    discount: float
    budget: int | None
    time_limit: float | None
    seed: int
    episodes: int | None
    initial: Controller | None
    arguments: SolveArguments
    began: float = dataclasses.field(default_factory=working_seconds)

    def measured(
        self, result: Result, horizon: int | float, episodes: int, seconds: float = math.inf
    ) -> Result:
        """The result, with what its controller earns in fresh episodes.

        They are as many as the caller asked for, or else `episodes`, but no more than fit in about
        that many `seconds`.
        """
        seed = int(generator(self.seed, Stream.EVALUATION).integers(2**31))

        def played(count: int) -> Estimate:
            return simulate_foreign(
                self.foreign, result.controller, count, seed, horizon, self.discount, "mean"
            )

        earned = _within(seconds, played, self.episodes or episodes)
        risk = self.arguments.risk
        value, stderr = _entropic(earned, risk) if risk else (earned.mean, earned.stderr)
        return dataclasses.replace(
            result,
            value=value,
            stderr=stderr,
            optimal=False,
            settings=result.settings | {"episodes": earned.episodes},
            seconds=working_seconds() - self.began,
        )


def _within(seconds: float, played: Callable[[int], Estimate], most_episodes: int) -> Estimate:
    """Time a few episodes, and play as many as fit."""
    if seconds == math.inf or most_episodes <= _FEWEST_EPISODES:
        return played(most_episodes)
    began = working_seconds()
    few = played(_FEWEST_EPISODES)
    seconds_per_episode = max(working_seconds() - began, 1e-6) / _FEWEST_EPISODES
    episodes = min(int(seconds / seconds_per_episode), most_episodes)
    return played(episodes) if episodes > _FEWEST_EPISODES else few


def _entropic(earned: Estimate, risk: float) -> tuple[float, float]:
    """The entropic value of the episodes, and its standard error to first order."""
    exponents = risk * distribution_of(earned).returns
    weights = np.exp(exponents - exponents.max())
    error = weights.std() / weights.mean() / abs(risk) / weights.size**0.5
    return float((np.log(weights.mean()) + exponents.max()) / risk), float(error)
