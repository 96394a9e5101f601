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
    row_start: Ints  # [rows + 1]
    observation: Ints  # [entries]
    following: Ints  # [entries], a key of the next step
    probability: Floats  # [entries]
    reward: Floats  # [keys of all steps, actions]

    @classmethod
    def of(cls, stages: Sequence[Stage]) -> "Pomdp":
        """The POMDP whose steps are what `Folder.stages` yields."""
        start, *decisions = stages
        actions = decisions[0].reward.shape[1]
        # The start has one action. The others get empty rows, and a reward that rules them out.
        row_starts = [start.row_start[[0] + [1] * (actions - 1)]]
        row_starts += [stage.row_start[:-1] for stage in decisions]
        rewards = [np.array([[0.0] + [-np.inf] * (actions - 1)])]
        rewards += [stage.reward for stage in decisions]
        first_entry = np.cumsum([0, *(stage.probability.size for stage in stages)])
        first_key = np.cumsum([0, *map(len, rewards), 0])
        offsets = np.repeat(first_entry[:-1], list(map(len, row_starts)))
        return cls(
            first_key[:-2] * actions,
            first_key,
            np.append(np.concatenate(row_starts) + offsets, first_entry[-1]),
            np.concatenate([stage.observation for stage in stages]),
            np.concatenate([stage.following for stage in stages]),
            np.concatenate([stage.probability for stage in stages]),
            np.concatenate(rewards),
        )

    @property
    def decision_of_key(self) -> Ints:
        """The decision of each row of `reward` but the first."""
        return np.repeat(np.arange(self.first_row.size - 1), np.diff(self.first_key)[1:-1])

    def paying(self, reward: Floats) -> "Pomdp":
        """The same POMDP with other rewards `[key, action]`, for all steps but the first."""
        return self._replace(reward=np.concatenate((self.reward[:1], reward)))

    def stages(self) -> Iterator[Stage]:
        """Undo `of`, except that each key now stands for its number."""
        for step, first_row in enumerate(self.first_row.tolist()):
            first_key, first_next_key, end_next_key = self.first_key[step : step + 3]
            reward = self.reward[first_key:first_next_key] if step else self.reward[:1, :1]
            row_start = self.row_start[first_row : first_row + reward.size + 1]
            entries = slice(row_start[0], row_start[-1])
            yield Stage(
                row_start - row_start[0],
                self.observation[entries],
                self.following[entries],
                self.probability[entries],
                reward,
                np.arange(end_next_key - first_next_key),
            )


def drawn_at_first(pomdps: Sequence[Pomdp]) -> Pomdp:
    """The POMDP in which one of several holds, unseen. Their values add up."""
    steps = zip(*(pomdp.stages() for pomdp in pomdps), strict=True)
    return Pomdp.of([_side_by_side(stages, step == 0) for step, stages in enumerate(steps)])


def _side_by_side(stages: Sequence[Stage], is_start: bool) -> Stage:
    """One stage with the keys of all. At the start, one row leads to all their first keys."""
    first_key = np.cumsum([0, *(stage.next_keys.size for stage in stages)])
    first_entry = np.cumsum([0, *(stage.probability.size for stage in stages)])
    row_ends = [stage.row_start[1:] + first_entry[k] for k, stage in enumerate(stages)]
    return Stage(
        first_entry[[0, -1]] if is_start else np.concatenate([first_entry[:1], *row_ends]),
        np.concatenate([stage.observation for stage in stages]),
        np.concatenate([stage.following + first_key[k] for k, stage in enumerate(stages)]),
        np.concatenate([stage.probability for stage in stages]),
        np.vstack([stage.reward for stage in stages]),
        np.arange(first_key[-1]),
    )
