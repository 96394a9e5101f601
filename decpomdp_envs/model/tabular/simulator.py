"""The `Simulator` of a tabular model. A state is its index, and a draw takes one uniform number."""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs.model.protocols import SimulatorOf, Step, Team, action_counts, observation_counts
from decpomdp_envs.model.tabular.tables import FirstTable, OutcomeTable
from decpomdp_envs.sampling import RowSampler
from decpomdp_envs.sparse import Bools, Floats, Ints


class TabularSimulator(SimulatorOf):
    """Draws from the rows of outcomes. The team's reward is one term, near every agent."""

    def __init__(
        self,
        team: Team,
        num_states: int,
        first: FirstTable,
        outcomes: OutcomeTable,
        terminal: Bools | None,
        metrics: Sequence[Floats],
    ) -> None:
        super().__init__(team, [num_states])
        self._first = first
        self._outcomes = outcomes
        self._first_sampler = RowSampler(np.array([0, first.state.size]), first.probability)
        self._sampler = RowSampler(outcomes.row_start, outcomes.probability)
        self._num_states = num_states
        self._later_action_counts = list(enumerate(action_counts(team)))[1:]
        self._terminal = terminal
        self._measured = np.reshape(metrics, (-1, outcomes.reward.size))
        counts = observation_counts(team)
        joint = outcomes.observation
        self._observations = np.empty((len(counts), joint.size), np.min_scalar_type(max(counts)))
        for agent in reversed(range(len(counts))):
            joint, self._observations[agent] = np.divmod(joint, counts[agent])

    def begin(self, count: int, rng: np.random.Generator) -> Step:
        entries = self._first_sampler.draw_many(np.zeros(count, np.int64), rng.random(count))
        observations = self._first.observations.T.take(entries, axis=1)
        nothing = (np.zeros(count), np.zeros(count, bool), np.zeros((len(self.metrics), count)))
        return Step(self._first.state.take(entries), observations, *nothing)

    def step(self, state: Ints, actions: Ints, rng: np.random.Generator) -> Step:
        joint = actions[0]
        table = self._outcomes
        for agent, count in self._later_action_counts:
            joint = joint * count + actions[agent]
        entries = self._sampler.draw_many(joint * self._num_states + state, rng.random(state.size))
        observations = self._observations.take(entries, axis=1)
        rewards = table.reward.take(entries)
        state = table.next_state.take(entries)
        ended = np.zeros(state.size, bool) if self._terminal is None else self._terminal.take(state)
        return Step(state, observations, rewards, ended, self._measured.take(entries, axis=1))

    def begin_one(self, rng: np.random.Generator) -> tuple[int, list[int]]:
        entry = self._first_sampler.draw(0, rng.random())
        return self._first.state.item(entry), self._first.observations[entry].tolist()

    def step_one(
        self, state: int, actions: Sequence[int], rng: np.random.Generator
    ) -> tuple[int, list[int], float, bool, list[float]]:
        joint = actions[0]
        table = self._outcomes
        for agent, count in self._later_action_counts:
            joint = joint * count + actions[agent]
        entry = self._sampler.draw(joint * self._num_states + state, rng.random())
        state = table.next_state.item(entry)
        observations = self._observations[:, entry].tolist()
        ended = self._terminal is not None and self._terminal.item(state)
        measured = self._measured[:, entry].tolist() if self.metrics else []
        return state, observations, table.reward.item(entry), ended, measured

    def replaced(self, state: Ints, fresh: Ints, where: Bools) -> Ints:
        return np.where(where, fresh, state)

    def variables(self, state: int | Ints) -> Ints:
        return np.reshape(state, (1, -1))

    def local_rewards(self, state: int | Ints, rewards: Floats) -> Floats:
        return np.tile(rewards, (len(self.actions), 1))
