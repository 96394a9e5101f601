"""The sampler of a model's first situations and outcomes, under every environment."""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs.model.tabular.decpomdp import DecPOMDP
from decpomdp_envs.sampling import RowSampler
from decpomdp_envs.sparse import Floats, Ints


class Dynamics:
    """Samples a model in indices. It keeps no episode, and takes one uniform number a draw."""

    def __init__(self, model: DecPOMDP) -> None:
        self._first, self._outcomes = first, outcomes = model._first, model._outcomes
        self._first_sampler = RowSampler(np.array([0, first.state.size]), first.probability)
        self._sampler = RowSampler(outcomes.row_start, outcomes.probability)
        self._num_states = len(model.states)
        self._later_action_counts = list(enumerate(model._action_counts))[1:]
        counts, joint = model._observation_counts, outcomes.observation
        self._seen = np.empty((len(counts), joint.size), np.min_scalar_type(max(counts)))
        for agent in reversed(range(len(counts))):
            joint, self._seen[agent] = np.divmod(joint, counts[agent])

    def begin(self, uniform: float) -> tuple[int, list[int]]:
        """A first state, and each agent's first observation."""
        entry = self._first_sampler.draw(0, uniform)
        return self._first.state.item(entry), self._first.observations[entry].tolist()

    def step(
        self, state: int, actions: Sequence[int], uniform: float
    ) -> tuple[int, list[int], float]:
        """A next state, each agent's observation, and the reward."""
        joint = actions[0]
        for agent, count in self._later_action_counts:
            joint = joint * count + actions[agent]
        entry = self._sampler.draw(joint * self._num_states + state, uniform)
        table = self._outcomes
        return table.next_state.item(entry), self._seen[:, entry].tolist(), table.reward.item(entry)

    def begin_many(self, uniforms: Floats) -> tuple[Ints, Ints]:
        """`begin` for many episodes. Observations are `[agent, episode]`."""
        entries = self._first_sampler.draw_many(np.zeros(uniforms.size, np.int64), uniforms)
        return self._first.state.take(entries), self._first.observations.T.take(entries, axis=1)

    def step_many(
        self, states: Ints, actions: Sequence[Ints], uniforms: Floats
    ) -> tuple[Ints, Ints, Floats]:
        """`step` for many episodes. Actions and observations are `[agent, episode]`."""
        joint = actions[0]
        for agent, count in self._later_action_counts:
            joint = joint * count + actions[agent]
        entries = self._sampler.draw_many(joint * self._num_states + states, uniforms)
        seen = self._seen.take(entries, axis=1).astype(np.int64)
        return self._outcomes.next_state.take(entries), seen, self._outcomes.reward.take(entries)
