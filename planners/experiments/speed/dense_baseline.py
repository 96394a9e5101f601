"""The fixed yardstick for the kernel: one run of two agents, with dense arrays and `np.einsum`.

It is never tuned, so that ratios to it stay comparable from one release to the next.
"""

from functools import partial

import numpy as np

from decpomdp_envs import DecPOMDP, InputError, limits
from decpomdp_envs.accessors import first_of, outcomes_of
from decpomdp_envs.model.protocols import action_counts, observation_counts
from decpomdp_envs.sparse import Floats, entry_rows

_contract = partial(np.einsum, optimize=True)


class DenseBaseline:
    """RS-CPI with eight contractions a stage, for a model whose discount is taken as 1.

    The two agents have actions a and b, observations y and u, memories m and n, and next memories
    z and w. The state is s, and the next one t. The occupancy of a stage is `d`.
    """

    def __init__(self, model: DecPOMDP) -> None:
        if model.num_agents != 2:
            raise InputError(
                f"the dense baseline is for two agents, and this model has {model.num_agents}; "
                "measure the kernel on another"
            )
        states = len(model.states)
        actions = action_counts(model)
        observations = [count + 1 for count in observation_counts(model)]
        needed = 24 * np.prod(actions, dtype=float) * states * (states + np.prod(observations))
        limits.require_memory(needed, "the dense baseline", "measure on a smaller model")
        table = outcomes_of(model)
        first = first_of(model)
        a, b, s = np.unravel_index(entry_rows(table.row_start), (*actions, states))
        y, u = np.unravel_index(table.observation, observation_counts(model))
        self._moves = np.zeros((*actions, states, states))
        np.add.at(self._moves, (a, b, s, table.next_state), table.probability)
        observed = np.zeros((*actions, states, *observations))
        np.add.at(observed, (a, b, table.next_state, y, u), table.probability)
        self._observing = observed / np.maximum(observed.sum((3, 4), keepdims=True), 1e-300)
        self._rewards = model.expected_reward.T.reshape(states, *actions, 1, 1)
        self._first = np.zeros((states, *observations))
        self._first[(first.state, *first.observations.T)] = first.probability

    def iterate(self, tables: list[Floats], temperature: float, step: float) -> None:
        """Update the tables of a controller in place. The temperature must be above 0."""
        one, two = tables
        d = np.zeros((*self._first.shape, one.shape[2], two.shape[2]))
        d[..., 0, 0] = self._first
        occupancies = []
        for t in range(len(one)):
            occupancies.append(d)
            chosen = _contract("syumn,ymaz,unbw->sabzw", d, one[t], two[t])
            moved = _contract("sabzw,abst->abtzw", chosen, self._moves)
            d = _contract("abtzw,abtyu->tyuzw", moved, self._observing)

        growth = np.exp(temperature * self._rewards)
        utility = np.ones_like(d)
        for t, d in reversed(list(enumerate(occupancies))):
            seen = _contract("abtyu,tyuzw->abtzw", self._observing, utility / utility.max())
            Q = growth * _contract("abst,abtzw->sabzw", self._moves, seen)
            _step(one[t], _contract("syumn,unbw,sabzw->ymaz", d, two[t], Q), step)
            _step(two[t], _contract("syumn,ymaz,sabzw->unbw", d, one[t], Q), step)
            utility = _contract("sabzw,ymaz,unbw->syumn", Q, one[t], two[t])


def _step(rule: Floats, local: Floats, step: float) -> None:
    flat = local.reshape(*local.shape[:2], -1)
    greedy = np.arange(flat.shape[2]) == flat.argmax(axis=2)[..., None]
    rule += step * (greedy.reshape(rule.shape) - rule)
