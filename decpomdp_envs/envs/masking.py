"""Action masks as an environment offers and applies them."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp_envs.model.masks import stand_ins
from decpomdp_envs.model.protocols import Team
from decpomdp_envs.sparse import Bools, Ints


class TeamMasks:
    """All agents' masks, padded to `action_counts`. A model without masks allows every action."""

    def __init__(self, team: Team, action_counts: Sequence[int]) -> None:
        self._team = team
        self._counts = action_counts
        if team.allowed is not None:
            tables = [stand_ins(mask).ravel() for mask in team.allowed]
            self._stand_ins = np.concatenate(tables)
            self._first = np.cumsum([0, *map(len, tables[:-1])])
            self._widths = np.array([mask.shape[1] for mask in team.allowed])

    def offered(self, agent: int, observation: int | Ints) -> Bools:
        """A new mask for an observation, or a row for each of several."""
        masks = self._team.allowed
        unpadded_count = len(self._team.actions[agent])
        mask = np.zeros((*np.shape(observation), self._counts[agent]), bool)
        mask[..., :unpadded_count] = True if masks is None else masks[agent][observation]
        return mask

    def taken(self, observations: Any, actions: Any) -> Ints:
        """The actions `[agents, ...]`, with the first allowed one in place of a forbidden one."""
        places = self._first + np.transpose(observations) * self._widths + np.transpose(actions)
        return self._stand_ins[places].T


def note_forbidden() -> None:
    """A forbidden action is no error, since the libraries' checkers sample without the mask."""
    logging.getLogger("decpomdp_envs").warning(
        "Note: an agent chose a forbidden action, which acts as its first allowed one. Choose "
        'within info["action_mask"]; `forbidden_actions` counts such choices.'
    )
