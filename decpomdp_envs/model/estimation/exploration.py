"""Sampling a task within a budget, by episodes alone: it never sets a state or copies anything.

It goes in rounds. Each asks for a number of samples of every pair of state and joint action, and
walks to the nearest pair that lacks some. Once few are lacking, the next round asks for more.
"""

import sys
from typing import Protocol

import numpy as np

from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.model.estimation.allocation import TRAVEL, Allocation
from decpomdp_envs.model.estimation.counts import Arrival, Counts
from decpomdp_envs.sparse import Floats

DEFAULT_BUDGET = 1_000_000

_FIRST_LEVEL = 16  # a level is the number of samples for a random pair that each episode visits
_ENOUGH = 16_384  # the last level, unless the budget asks for more
_LEAST_ROUND = 500  # samples
_NOT_WORTH_THE_WAY = 1e-4
# After this many samples, this share of them must not have been new states or observations.
_NOVELTY = {5_000: 0.9, 100_000: 0.45}
_MOST_STARTS = 100_000  # with more, that last limit is foreseen
_BEYOND_TABLES = (
    "Write its rules with FactoredBuilder, or use a smaller instance; `planners.distil` and "
    "`planners.simulate` take a trained policy in it as it is"
)


class EpisodeSource(Protocol):
    """A task that numbers its states and joint observations as it meets them."""

    def reset(self) -> Arrival:
        """Begin an episode."""

    def step(self, action: int) -> Arrival:
        """Take a joint action."""


def explore(
    source: EpisodeSource,
    counts: Counts,
    budget: int | None,
    discount: float,
    rng: np.random.Generator,
    withheld: int = 0,
) -> None:
    """Add to the counts until they have `budget` resets and steps, or more would change little.

    With None, "little" is judged less strictly, and the most is `DEFAULT_BUDGET`. `withheld`
    is the part of the budget that is for other uses.
    """
    from rich.console import Console
    from rich.progress import Progress

    most = (budget or DEFAULT_BUDGET) - withheld
    level = float(_FIRST_LEVEL)
    last_level = _ENOUGH if budget is None else max(_ENOUGH, most)
    walker = _Walker(source, counts, rng)
    with Progress(
        console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    ) as bar:
        row = bar.add_task("Sampling", total=most)
        while len(counts.trail) < most:
            spent = len(counts.trail)
            allocation = Allocation(counts, discount)
            resets = allocation.wanted_resets(level, most) - counts.first.total()
            end = min(spent + max(_LEAST_ROUND, spent // 5), most)
            for _ in range(min(resets, (end - spent) // 2)):
                walker.reset()
            if counts.states > len(allocation.start):  # the resets have met new states
                allocation = Allocation(counts, discount)
            lacked = walker.aim(allocation, level)
            while len(counts.trail) < end and walker.advance():
                if len(counts.trail) % 512 == 0:
                    bar.update(row, completed=len(counts.trail))
                    if most >= max(_NOVELTY):
                        _require_few_starts(counts)
            lacking = walker.lacking()
            made = len(counts.trail) - spent
            # What is left may be so hard to reach that a round brings next to none of it.
            is_stuck = walker.useful < made / 100 or made == 0
            if lacking <= lacked / 10 or is_stuck:
                if level < last_level:
                    level *= 2
                elif is_stuck or not (resets > 0 or counts.untried.any()):
                    break


def _require_few_starts(counts: Counts) -> None:
    """Refuse a task with too many first states, by the birthday problem.

    Among n first states, r resets give about r^2 / 2n repeats or more. Far fewer repeats than
    `_MOST_STARTS` states would give show that there are more.
    """
    spent = len(counts.trail)
    resets = counts.first.total()
    if spent < min(_NOVELTY) or counts.states <= min(_NOVELTY.values()) * spent:
        return
    repeats = resets - len({state for state, _ in counts.first})
    if resets**2 / (2 * _MOST_STARTS) > 10 + 3 * repeats:
        raise TooLargeError(
            f"this task has too many states for tables: {resets:,} episodes began in "
            f"{resets - repeats:,} different states, so it can begin in over {_MOST_STARTS:,}, and "
            f"every action must be tried in each. {_BEYOND_TABLES}"
        )


class _Walker:
    """Takes the action with the most urgent sample at hand or in prospect, or begins again.

    A pair's *urgency* is 1 while it is untried, and then falls from 0.5 to 0 as it gets the samples
    that are wanted. Its *prospect* is the most urgency that can be reached after it, discounted by
    `TRAVEL` for each step. `aim` computes the prospects by value iteration on the samples so far.
    Each step then corrects one of them, as in Q-learning, so that the walker stops heading for
    pairs that have had their samples.
    """

    def __init__(self, source: EpisodeSource, counts: Counts, rng: np.random.Generator) -> None:
        self._source = source
        self.counts = counts
        self._rng = rng
        self._noise = 1 + 0.01 * rng.random((101, counts.actions))  # it decides ties
        # These three are [state, joint action], and grow with the counts.
        self._wanted: Floats = np.ones((0, counts.actions))
        self._urgency = self._wanted.copy()
        self._prospect = self._wanted.copy()
        self._fresh_start = 1.0  # the mean worth of beginning again
        self._start_rate = 1.0  # the weight of each reset in that mean
        self._num_observations = 0
        self.useful = 0  # the samples since `aim` that were wanted
        self._novelty_checks = sorted(_NOVELTY.items())
        self.reset()

    def aim(self, allocation: Allocation, level: float) -> float:
        """Set what is wanted. Returns how many samples are lacking."""
        known = slice(len(allocation.start))
        counts = self.counts
        self._wanted[known] = allocation.wanted_samples(level)
        samples = counts.samples[known]
        urgency = np.where(samples == 0, 1, 0.5 * (1 - samples / self._wanted[known]).clip(min=0))
        self._urgency[known] = urgency
        self._prospect[known] = allocation.prospects(urgency * counts.allowed[known])
        best = np.maximum(urgency * counts.allowed[known], self._prospect[known]).max(axis=1)
        self._fresh_start = float(allocation.start @ best)
        self.useful = 0
        self._start_rate = max(1 / len(counts.first), 0.005)
        return self.lacking()

    def lacking(self) -> float:
        """The number of samples that are still wanted."""
        counts = self.counts
        return float(((self._wanted - counts.samples).clip(min=0) * counts.allowed).sum())

    def reset(self) -> None:
        """Begin an episode."""
        arrival = self._source.reset()
        self.counts.begin(arrival)
        self._fresh_start += self._start_rate * (self._arrive(arrival) - self._fresh_start)
        self._is_new = True

    def advance(self) -> bool:
        """Make one reset or step. Returns False if nothing that is wanted is within reach."""
        here = self._here
        counts = self.counts
        is_over = here.terminated or here.truncated
        best = self._best_worth
        if max(0 if is_over else best, self._fresh_start) < _NOT_WORTH_THE_WAY:
            return False
        would_start_alike = self._is_new and len(counts.first) == 1
        if is_over or (best < TRAVEL * self._fresh_start and not would_start_alike):
            self.reset()
            return True
        pair = (here.state, self._action)
        arrival = self._source.step(self._action)
        counts.add(*pair, arrival)
        samples = counts.samples.item(pair)
        self._is_new = False
        self.useful += self._urgency.item(pair) > 0
        self._urgency[pair] = max(0.5 * (1 - samples / self._wanted.item(pair)), 0)
        ahead = TRAVEL * self._arrive(arrival)
        self._prospect[pair] += (ahead - self._prospect.item(pair)) / min(samples, 3)
        return True

    def _arrive(self, arrival: Arrival) -> float:
        """Choose the next action, and return its worth."""
        counts = self.counts
        self._here = arrival
        self._num_observations = max(self._num_observations, arrival.observation + 1)
        more = len(counts.samples) - len(self._wanted)
        if more > 0:
            new_rows = ((0, more), (0, 0))
            self._wanted = np.pad(self._wanted, new_rows, constant_values=1)
            self._urgency = np.pad(self._urgency, new_rows, constant_values=1)
            self._prospect = np.pad(self._prospect, new_rows)
        spent = len(counts.trail)
        while self._novelty_checks and spent >= self._novelty_checks[0][0]:
            self._require_an_end(spent, most_new=self._novelty_checks.pop(0)[1])
        worth = np.maximum(self._urgency[arrival.state], self._prospect[arrival.state]) + 1e-12
        if arrival.allowed is not None:
            worth *= arrival.allowed
        self._action = int((worth * self._noise[spent % len(self._noise)]).argmax())
        self._best_worth = 0.0 if arrival.terminated else worth.item(self._action)
        return self._best_worth

    def _require_an_end(self, spent: int, most_new: float) -> None:
        for what, count in (
            ("states", len(np.flatnonzero(self.counts.allowed.any(axis=1)))),
            ("observations", self._num_observations),
        ):
            if count > most_new * spent:
                raise TooLargeError(
                    f"{spent:,} samples met {count:,} different {what}, so these seem to have no "
                    "end. Leave counters and histories out of them, and round any real numbers. If "
                    f"there are none, the task is too large for tables. {_BEYOND_TABLES}"
                )
