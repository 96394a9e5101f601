"""All stages of a folded POMDP in one set of arrays, for kernels over the whole horizon."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.tabular.responses.folding import Stage


class Pomdp(NamedTuple):
    """Step 0 leads to the first decision, from one key by action 0. Step `t + 1` is decision `t`.

    At step `d`, key `k` and action `a` have the row `first_row[d] + k * actions + a`, and the
    reward `reward[first_key[d] + k, a]`. Steps may share rows. Nothing follows the last one.
    """

    first_row: Ints  # [steps]
    first_key: Ints  # [steps + 2], of which the last two are equal
    row_start: Ints
    observation: Ints  # [entries]
    following: Ints  # [entries], a key of the next step
    probability: Floats  # [entries]
    reward: Floats  # [keys of all steps, actions]

    @classmethod
    def of(cls, stages: Sequence[Stage]) -> "Pomdp":
        """From `Folder.stages`."""
        start, *decisions = stages
        others = decisions[0].reward.shape[1] - 1
        entries = np.cumsum([0, *(own.probability.size for own in stages)])
        starts = [start.row_start[[0] + [1] * others], *(own.row_start[:-1] for own in decisions)]
        rewards = [np.array([[0.0] + [-np.inf] * others]), *(own.reward for own in decisions)]
        first_key = np.cumsum([0, *map(len, rewards), 0])
        row_start = np.concatenate(starts) + np.repeat(entries[:-1], list(map(len, starts)))
        return cls(
            first_key[:-2] * (others + 1),
            first_key,
            np.append(row_start, entries[-1]),
            np.concatenate([own.observation for own in stages]),
            np.concatenate([own.following for own in stages]),
            np.concatenate([own.probability for own in stages]),
            np.concatenate(rewards),
        )

    @property
    def decision_of_key(self) -> Ints:
        """For each row of `reward` but the first, its decision."""
        return np.repeat(np.arange(self.first_row.size - 1), np.diff(self.first_key)[1:-1])

    def paying(self, reward: Floats) -> "Pomdp":
        """The same with other rewards `[key, action]`, for all steps but the first."""
        return self._replace(reward=np.concatenate((self.reward[:1], reward)))

    def stages(self) -> Iterator[Stage]:
        """The inverse of `of`, but for the names of the keys."""
        for step, first in enumerate(self.first_row.tolist()):
            keys, following, end = self.first_key[step : step + 3]
            reward = self.reward[keys:following, : None if step else 1]
            row_start = self.row_start[first : first + reward.size + 1]
            entries = (own[row_start[0] : row_start[-1]] for own in self[3:6])
            yield Stage._make(
                (row_start - row_start[0], *entries, reward, np.arange(end - following))
            )


def drawn_at_first(pomdps: Sequence[Pomdp]) -> Pomdp:
    """The POMDP in which one of several holds, unseen. Their values add up."""
    joined = []
    for step, stages in enumerate(zip(*(own.stages() for own in pomdps), strict=True)):
        keys = np.cumsum([0, *(own.next_keys.size for own in stages)])
        entries = np.cumsum([0, *(own.probability.size for own in stages)])
        starts = [own.row_start[1:] + first for own, first in zip(stages, entries, strict=False)]
        joined.append(
            Stage(
                np.concatenate([entries[:1], *starts]) if step else entries[[0, -1]],
                np.concatenate([own.observation for own in stages]),
                np.concatenate([own.following + at for own, at in zip(stages, keys, strict=False)]),
                np.concatenate([own.probability for own in stages]),
                np.vstack([own.reward for own in stages]),
                np.arange(keys[-1]),
            )
        )
    return Pomdp.of(joined)
