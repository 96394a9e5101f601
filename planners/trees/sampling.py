"""Spending a budget of calls and seconds on batches of episodes."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from planners.runtime.compiling import working_seconds
from planners.trees.playing import EpisodeBatch, EpisodeJob, ForestPolicy, Quota

MOST_JOBS = 16  # that a batch is divided into
_LEAST_JOB = 700  # calls; a shorter job is not worth sending to another process


class Sampling:
    """Divides batches into jobs, in a way that does not depend on who plays them.

    Args:
        play: Gives the episodes of each job.
        copies: The number of episodes that are played side by side in a job.
        horizon: The most decisions of an episode.

    Attributes:
        spent: The calls of `reset` and `step` so far.
        episode_length: The mean number of calls for an episode of the last batch.
        longest: The most decisions that an episode has had.
    """

    def __init__(
        self,
        play: Callable[[Sequence[EpisodeJob]], list[EpisodeBatch]],
        copies: int,
        horizon: float,
    ) -> None:
        self.copies = copies
        self.spent = 0
        self.episode_length = 0.0
        self.longest = 1
        self._play = play
        self._calls_per_second = math.inf
        self._horizon = horizon

    def batches(
        self, teams: Sequence[Sequence[ForestPolicy]], quota: Quota, rng: np.random.Generator
    ) -> list[EpisodeBatch]:
        """A batch for each team. They share the quota equally, and have the same seeds."""
        began = working_seconds()
        count = self._jobs(min(quota.calls, self._calls_per_second * quota.seconds) / len(teams))
        seeds = rng.integers(2**31, size=count).tolist()
        quota = quota.with_calls_divided(len(teams) * count)
        jobs = [EpisodeJob(team, self._horizon, quota, seed) for team in teams for seed in seeds]
        played = self._play(jobs)
        batches = [
            EpisodeBatch.joined(played[first : first + count])
            for first in range(0, len(played), count)
        ]
        calls = sum(batch.calls for batch in batches)
        self.spent += calls
        self._calls_per_second = calls / max(working_seconds() - began, 1e-9)
        episodes = sum(np.count_nonzero(batch.stages == 0) for batch in batches)
        self.episode_length = calls / episodes
        self.longest = max(self.longest, *(1 + int(batch.stages.max()) for batch in batches))
        return batches

    def _jobs(self, calls: float) -> int:
        """A power of two, which suits most machines. Each job has room for a few episodes."""
        least = max(_LEAST_JOB, 2 * self.copies * (self.episode_length or math.inf))
        return 2 ** int(math.log2(min(max(calls / least, 1), MOST_JOBS)))


class Allowance:
    """So many more calls and seconds of a `Sampling`, from now on."""

    def __init__(self, sampling: Sampling, calls: int, seconds: float = math.inf) -> None:
        self.sampling = sampling
        self.calls = calls
        self.seconds = seconds
        self._first_call = sampling.spent
        self._began = working_seconds()

    @property
    def calls_left(self) -> int:
        """The calls that are not yet spent."""
        return self.calls - (self.sampling.spent - self._first_call)

    @property
    def seconds_left(self) -> float:
        """The seconds that have not yet passed, which may be below 0."""
        return self.seconds - (working_seconds() - self._began)

    @property
    def is_short_of_time(self) -> bool:
        """Whether more of the time is gone than of the calls."""
        return self._time_share > self._call_share

    @property
    def progress(self) -> float:
        """The share of the calls or of the time that is gone, whichever is larger."""
        return max(self._call_share, self._time_share)

    def can_play(self, teams: int = 1) -> bool:
        """Whether there is room for a step of that many teams."""
        return self.calls_left >= 2 * self.sampling.copies * teams and self.seconds_left > 0

    def quota(self, calls: int, seconds: float, overrun: int) -> Quota:
        """That much, and up to `overrun` more calls in which the last episodes may end."""
        call_limit = min(calls + overrun, self.calls_left)
        return Quota(min(calls, call_limit), call_limit, seconds, self.seconds_left)

    @property
    def _call_share(self) -> float:
        return 1 - self.calls_left / self.calls

    @property
    def _time_share(self) -> float:
        return (working_seconds() - self._began) / self.seconds if self.seconds > 0 else 1.0
