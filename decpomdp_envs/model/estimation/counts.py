"""What has been sampled of a task whose states and joint observations are known by number."""

from array import array
from collections import Counter
from typing import NamedTuple

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import TooLargeError, finite_number
from decpomdp_envs.sparse import Bools, Floats, Ints

_MOST_REWARDS = 1000  # past this many different ones, an outcome pays the mean of its new ones


class Arrival(NamedTuple):
    """What a reset or a step leads to."""

    state: int
    observation: int  # joint
    allowed: Bools | None  # [joint actions]; None if all are
    reward: float = 0.0
    terminated: bool = False
    truncated: bool = False


class SampledOutcomes(NamedTuple):
    """The different outcomes so far. A pair is `state * joint actions + joint action`."""

    pair: Ints
    next_state: Ints
    observation: Ints  # joint
    ended_after: Ints  # the episode's length if it terminated, and otherwise 0
    times: Ints
    reward: Floats

    def at(self, places: Ints | Bools) -> "SampledOutcomes":
        """Some of the outcomes."""
        return SampledOutcomes._make(column[places] for column in self)

    def probabilities(self) -> Floats:
        """The share of each outcome among those of its pair."""
        return self.times / np.bincount(self.pair, self.times)[self.pair]


class Counts:
    """Counts first arrivals and outcomes, and keeps the order in which they came.

    Attributes:
        first: How often each state and joint observation began an episode.
        samples: `[state, joint action]`, with room for more states than have been met.
        allowed: The same shape: whether a mask has ever allowed the action in that state.
        trail: The number of each step's outcome, and for a reset -1 less its joint observation.
        paid: The reward of each step.
        longest: The most steps of any episode.
        longest_unended: The most steps after which an episode had not terminated.
        longest_open: The most steps after which an episode was neither terminated nor truncated.
        truncated: How many episodes were truncated after each number of steps.
    """

    def __init__(self, actions: int) -> None:
        self.actions = actions
        self.states = 0
        self.longest = 0
        self.longest_unended = self.longest_open = 0
        self.truncated: Counter[int] = Counter()
        self.first: Counter[tuple[int, int]] = Counter()
        self.samples = np.zeros((0, actions), np.int64)
        self.allowed = np.zeros((0, actions), bool)
        self.trail = array("q")
        self.paid = array("d")
        self._depth = 0
        # The distinct outcomes, in the order in which they were met.
        self._numbers: dict[tuple[int, int, int, int, float | None, bool], int] = {}
        self._columns = array("q")  # the first four fields of `SampledOutcomes`, row by row
        self._count = array("q")
        self._reward = array("d")  # the first that the outcome paid
        self._excess = array("d")  # the sum of its rewards' differences from that one
        self._rewards = set[float]()  # those that are kept apart

    def begin(self, arrival: Arrival) -> None:
        """Count a reset."""
        self._meet(arrival)
        self.first[arrival.state, arrival.observation] += 1
        self.trail.append(-1 - arrival.observation)
        self._depth = 0

    def add(self, state: int, action: int, arrival: Arrival) -> None:
        """Count a step."""
        self._meet(arrival)
        self._depth += 1
        self.longest = max(self.longest, self._depth)
        reward = arrival.reward
        if not arrival.terminated:
            self.longest_unended = max(self.longest_unended, self._depth)
        if arrival.truncated:
            self.truncated[self._depth] += 1
        elif not arrival.terminated:
            self.longest_open = max(self.longest_open, self._depth)
        self.samples[state, action] += 1
        if reward not in self._rewards:
            is_exact = finite_number(reward, "the reward") == reward
            if is_exact and len(self._rewards) < _MOST_REWARDS:
                self._rewards.add(reward)
        pair = state * self.actions + action
        ended_after = self._depth if arrival.terminated else 0
        key = (
            pair,
            arrival.state,
            arrival.observation,
            ended_after,
            reward if reward in self._rewards else None,
            arrival.truncated,  # so that a last step's reward is not averaged with earlier ones
        )
        number = self._numbers.setdefault(key, len(self._count))
        if number == len(self._count):
            if number == limits.MAX_SAMPLED_OUTCOMES:
                raise TooLargeError(
                    f"the samples have more than {number:,} different outcomes, which is the "
                    "limit; bound the states, and round any continuous observation"
                )
            self._columns.extend(key[:4])
            self._count.append(0)
            self._reward.append(reward)
            self._excess.append(0)
        self._count[number] += 1
        self._excess[number] += reward - self._reward[number]
        self.trail.append(number)
        self.paid.append(reward)

    def outcomes(self) -> SampledOutcomes:
        """A copy of the outcomes."""
        count = np.array(self._count)
        rewards = np.array(self._reward) + np.array(self._excess) / count
        return SampledOutcomes._make((*np.array(self._columns).reshape(-1, 4).T, count, rewards))

    def steps(self) -> tuple[Ints, Ints]:
        """For each sampled step, the number of its outcome and its place in the episode, from 1."""
        trail = np.array(self.trail)
        places = np.arange(trail.size)
        began = np.maximum.accumulate(np.where(trail < 0, places, 0))
        return trail[trail >= 0], (places - began)[trail >= 0]

    @property
    def averages_rewards(self) -> bool:
        """Whether there were too many different rewards to keep them apart."""
        return len(self._rewards) == _MOST_REWARDS

    @property
    def untried(self) -> Bools:
        """Which pairs `[state, joint action]` are allowed and have no sample."""
        return (self.allowed & (self.samples == 0))[: self.states]

    def _meet(self, arrival: Arrival) -> None:
        self.states = max(self.states, arrival.state + 1)
        if self.states > len(self.samples):
            limits.require_entries(self.states * self.actions, at_least=True)
            more = ((0, 2 * self.states - len(self.samples)), (0, 0))
            self.samples = np.pad(self.samples, more)
            self.allowed = np.pad(self.allowed, more)
        if not arrival.terminated:
            self.allowed[arrival.state] |= True if arrival.allowed is None else arrival.allowed
