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

_FIRST_LEVEL, _ENOUGH = 16, 16_384
_LEAST_ROUND = 500  # samples
_NOT_WORTH_THE_WAY = 1e-4
# After this many samples, this share of them must not have been new states or observations.
_NOVELTY = {5_000: 0.9, 100_000: 0.45}
_MOST_STARTS = 100_000  # with more, that last limit is foreseen
_BEYOND_TABLES = (
    "Write its rules with FactoredBuilder, or use a smaller instance; `planners.distil` and "
    "`planners.simulate` take a trained policy in it as it is"
)


class Source(Protocol):
    """A task that numbers its states and joint observations as it meets them."""

    def reset(self) -> Arrival:
        """Begin an episode."""

    def step(self, action: int) -> Arrival:
        """Take a joint action."""


def explore(
    source: Source,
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
        while (spent := len(counts.trail)) < most:
            allocation = Allocation(counts, discount)
            resets = allocation.wanted_resets(level, most) - counts.first.total()
            end = min(spent + max(_LEAST_ROUND, spent // 5), most)
            for _ in range(min(resets, (end - spent) // 2)):
                walker.reset()
            lacked = walker.aim(
                Allocation(counts, discount)
                if counts.states > len(allocation.start)
                else allocation,
                level,
            )
            while len(counts.trail) < end and walker.advance():
                if len(counts.trail) % 512 == 0:
                    bar.update(row, completed=len(counts.trail))
                    if most >= max(_NOVELTY):
                        _require_few_starts(counts)
            lacking, made = walker.lacking(), len(counts.trail) - spent
            # What is left may be so hard to reach that a round brings next to none of it.
            is_stuck = walker.useful < made / 100 or made == 0
            if lacking <= lacked / 10 or is_stuck:
                if level < last_level:
                    level *= 2
                elif is_stuck or not (resets > 0 or counts.untried.any()):
                    break


def _require_few_starts(counts: Counts) -> None:
    """Among few first states, some must soon come twice, as birthdays do."""
    spent, resets = len(counts.trail), counts.first.total()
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
    """Takes the action with the most urgent sample at hand or in prospect, or begins again."""

    def __init__(self, source: Source, counts: Counts, rng: np.random.Generator) -> None:
        self._source, self.counts, self._rng = source, counts, rng
        self._noise = 1 + 0.01 * rng.random((101, counts.actions))  # it decides ties
        self._wanted: Floats = np.ones((0, counts.actions))
        self._urgency, self._later = self._wanted.copy(), self._wanted.copy()
        self._fresh_start, self._start_rate, self._sights, self.useful = 1.0, 1.0, 0, 0
        self._novelty_checks = sorted(_NOVELTY.items())
        self.reset()

    def aim(self, allocation: Allocation, level: float) -> float:
        """Set what is wanted. Returns how many samples are lacking."""
        known, counts = slice(len(allocation.start)), self.counts
        self._wanted[known], samples = allocation.wanted_samples(level), counts.samples[known]
        urgency = np.where(samples == 0, 1, 0.5 * (1 - samples / self._wanted[known]).clip(min=0))
        self._urgency[known] = urgency
        self._later[known] = allocation.prospects(urgency * counts.allowed[known])
        best = np.maximum(urgency * counts.allowed[known], self._later[known]).max(axis=1)
        self._fresh_start, self.useful = float(allocation.start @ best), 0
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
        here, counts = self._here, self.counts
        is_over, best = here.terminated or here.truncated, self._best_worth
        if max(0 if is_over else best, self._fresh_start) < _NOT_WORTH_THE_WAY:
            return False
        if is_over or (
            best < TRAVEL * self._fresh_start and not (self._is_new and len(counts.first) == 1)
        ):
            self.reset()
            return True
        pair = (here.state, action := self._action)
        counts.add(*pair, arrival := self._source.step(action))
        samples, self._is_new = counts.samples.item(pair), False
        self.useful += self._urgency.item(pair) > 0
        self._urgency[pair] = max(0.5 * (1 - samples / self._wanted.item(pair)), 0)
        ahead = TRAVEL * self._arrive(arrival)
        self._later[pair] += (ahead - self._later.item(pair)) / min(samples, 3)
        return True

    def _arrive(self, arrival: Arrival) -> float:
        """Choose the next action, and return its worth."""
        counts, self._here, self._sights = self.counts, arrival, max(self._sights, arrival.seen + 1)
        if (more := len(counts.samples) - len(self._wanted)) > 0:
            self._wanted, self._urgency, self._later = (
                np.pad(own, ((0, more), (0, 0)), constant_values=blank)
                for own, blank in ((self._wanted, 1), (self._urgency, 1), (self._later, 0))
            )
        spent = len(counts.trail)
        while self._novelty_checks and spent >= self._novelty_checks[0][0]:
            self._require_an_end(spent, most_new=self._novelty_checks.pop(0)[1])
        worth = np.maximum(self._urgency[arrival.state], self._later[arrival.state]) + 1e-12
        if arrival.allowed is not None:
            worth *= arrival.allowed
        self._action = int((worth * self._noise[spent % len(self._noise)]).argmax())
        self._best_worth = 0.0 if arrival.terminated else worth.item(self._action)
        return self._best_worth

    def _require_an_end(self, spent: int, most_new: float) -> None:
        for what, count in (
            ("states", len(np.flatnonzero(self.counts.allowed.any(axis=1)))),
            ("observations", self._sights),
        ):
            if count > most_new * spent:
                raise TooLargeError(
                    f"{spent:,} samples met {count:,} different {what}, so these seem to have no "
                    "end. Leave counters and histories out of them, and round any real numbers. If "
                    f"there are none, the task is too large for tables. {_BEYOND_TABLES}"
                )
