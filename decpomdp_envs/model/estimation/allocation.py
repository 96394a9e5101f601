"""How many samples each pair of state and joint action deserves, and how to get to them.

A pair's share grows with the root of its visits times its variance (Neyman, 1934). Visits are those
of a team that sees the state and acts nearly at its best, and of one that acts at random.
"""

import numpy as np
import scipy.sparse

from decpomdp_envs.model.estimation.counts import Counts
from decpomdp_envs.model.estimation.time_limit import without_time_limit
from decpomdp_envs.sparse import Bools, Floats, merge_equal

TRAVEL = 0.9  # what a wanted sample is worth for each step that it takes to get there

_FORESIGHT = 0.97  # the largest discount that visits and values are computed with
_SWEEPS = 60  # of each iteration
_STRAYING = 0.3  # the share of the good team's actions that are random
_MISSED_STARTS = 0.002  # the share of episodes that may begin in a way that was never seen
_MOST_RESETS = 0.3  # of the budget


class Allocation:
    """Estimates from the samples so far how often each pair is visited, and how random it is."""

    def __init__(self, counts: Counts, discount: float) -> None:
        self._counts = counts
        self._discount = min(discount, _FORESIGHT)
        found = without_time_limit(counts, counts.outcomes())
        shape = (counts.states, counts.actions)
        self._samples = counts.samples[: shape[0]].copy()
        self._allowed = counts.allowed[: shape[0]].copy()
        probability = found.probabilities()
        pairs = self._samples.size
        self._moves = scipy.sparse.csr_array(
            (probability * (found.ended_after == 0), (found.pair, found.next_state)),
            (pairs, shape[0]),
        )
        self._rewards = np.bincount(found.pair, probability * found.reward, pairs).reshape(shape)
        outcome_keys = [
            found.pair,
            found.next_state,
            found.observation,
            found.ended_after > 0,
            found.reward,
        ]
        (pair_of, *_), shares = merge_equal(outcome_keys, probability)
        self._is_random = np.bincount(pair_of, minlength=pairs).reshape(shape) > 1
        # The variance of a pair is the probability that two of its samples differ.
        self._variance = self._is_random * (
            1 - np.bincount(pair_of, shares**2, pairs).reshape(shape)
        )
        self._first = np.array(list(counts.first.values()))
        self.start = (
            np.bincount([state for state, _ in counts.first], self._first, shape[0])
            / self._first.sum()
        )
        self._visits = self._visits_of_good_and_random_teams()

    def wanted_samples(self, level: float) -> Floats:
        """Samples `[state, joint action]`: about `level` for a random pair in every episode."""
        # A pair that has had one outcome so far may have others, as often as its like have had.
        doubt = (self._is_random.sum() + 0.5) / ((self._samples > 1).sum() + 1)
        if not self._is_random.any():
            doubt *= 0.1
        if_sure = np.cbrt(level**2 * self._visits * doubt)
        if_random = level * np.sqrt(self._visits * self._variance)
        fewest = 2 if doubt > 0.01 and self._is_random.any() else 1
        return np.rint(np.maximum(np.maximum(if_sure, if_random), fewest))

    def wanted_resets(self, level: float, budget: int) -> int:
        """The resets for this level. There must also be enough for few first states to be new."""
        made = int(self._first.sum())
        wanted = 2 * level if self._first.size > 1 else level ** (2 / 3)
        if np.count_nonzero(self._first == 1) > _MISSED_STARTS * made:
            wanted = max(wanted, 1.5 * made)
        return int(min(wanted, _MOST_RESETS * budget))

    def prospects(self, urgency: Floats) -> Floats:
        """For each pair, the most `urgency` within reach after it, discounted by travel."""
        later = np.zeros(urgency.shape)
        for _ in range(_SWEEPS):
            best = np.maximum(urgency, later).max(axis=1)
            later = TRAVEL * (self._moves @ best).reshape(urgency.shape)
        return later

    def _visits_of_good_and_random_teams(self) -> Floats:
        tried = self._samples > 0
        values = np.zeros(len(self._samples))
        for _ in range(_SWEEPS):
            later = (self._moves @ values).reshape(tried.shape)
            worth = np.where(tried, self._rewards + self._discount * later, -np.inf)
            values = np.where(tried.any(axis=1), worth.max(axis=1), 0)
        is_best = worth >= (values - 0.01 * np.abs(values))[:, None]
        random = _uniform(self._allowed)
        good = (1 - _STRAYING) * _uniform(is_best) + _STRAYING * random
        visits = (self._visits_under(good) + self._visits_under(random)) / 2
        return visits + 0.05 * visits.sum() / max(self._allowed.sum(), 1)

    def _visits_under(self, policy: Floats) -> Floats:
        visits = self.start
        back = self._moves.T.tocsr()
        for _ in range(_SWEEPS):
            visits = self.start + self._discount * (back @ (visits[:, None] * policy).ravel())
        return visits[:, None] * policy


def _uniform(flags: Bools) -> Floats:
    return flags / np.maximum(flags.sum(axis=1, keepdims=True), 1)
