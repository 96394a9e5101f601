"""The `Simulator` of a factored model. It draws whole layers of the network at once."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.model.factored import endings, influence
from decpomdp_envs.model.factored.layers import BatchShape, Layers, Terms, grouped
from decpomdp_envs.model.factored.network import ENDING, Network
from decpomdp_envs.model.protocols import SimulatorOf, Step, Team
from decpomdp_envs.sparse import Bools, Floats, Ints


class _State(NamedTuple):
    variables: Ints  # [variables, episodes]
    terms: Floats  # [terms, episodes], of the step that led here, group after group
    metrics: Floats  # [metrics, episodes], of that step
    ended: Bools  # [episodes]


class FactoredSimulator(SimulatorOf):
    """Each node that is not certain takes one uniform number a step, whatever its row.

    So two controllers that are run from one seed have common random numbers.
    """

    def __init__(self, team: Team, network: Network) -> None:
        super().__init__(team, [network.sizes[v] for v in network.states])
        self.network = network
        self.start = Layers(network, [], [*network.states, *network.first_observations])
        self.first_variables = self.start.places(network.states)
        self.first_observations = self.start.places(network.first_observations)
        drawn = [v for v in network.order if v not in network.terms]
        self.stepping = Layers(network, [*network.states, *network.actions], drawn)
        self.next_variables = self.stepping.places(network.next_states)
        self.next_observations = self.stepping.places(network.observations)
        self.terms = self._term_groups("")
        self.endings = self._term_groups(ENDING)
        self.metric_terms = [self._term_groups(name) for name in team.metrics]
        self._term_order = np.argsort([v for group in self.terms for v in group.nodes]).astype(int)

    def begin(self, count: int, rng: np.random.Generator) -> Step:
        state, observations = self._begin((count,), rng)
        return Step(state, observations, np.zeros(count), np.zeros(count, bool), state.metrics)

    def step(self, state: _State, actions: Ints, rng: np.random.Generator) -> Step:
        state, observations = self._advance(state, actions, rng)
        return Step(state, observations, state.terms.sum(axis=0), state.ended, state.metrics)

    def begin_one(self, rng: np.random.Generator) -> tuple[_State, list[int]]:
        state, observations = self._begin((), rng)
        return state, observations.tolist()

    def step_one(
        self, state: _State, actions: Sequence[int], rng: np.random.Generator
    ) -> tuple[_State, list[int], float, bool, list[float]]:
        state, observations = self._advance(state, actions, rng)
        reward = float(state.terms.sum())
        return state, observations.tolist(), reward, bool(state.ended), state.metrics.tolist()

    def replaced(self, state: _State, fresh: _State, where: Bools) -> _State:
        return _State._make(np.where(where, *pair) for pair in zip(fresh, state, strict=True))

    def variables(self, state: _State) -> Ints:
        return state.variables if state.variables.ndim == 2 else state.variables[:, None]

    def local_rewards(self, state: _State, rewards: Floats) -> Floats:
        return (self._near @ state.terms[self._term_order]).reshape(len(self.actions), -1)

    @cached_property
    def _near(self) -> Any:
        return influence.near_terms(self.network.with_terms(self.network.terms_named("")))

    def _term_groups(self, name: str) -> list[Terms]:
        terms = [v for v in self.network.terms if self.network.nodes[v].name == name]
        return [Terms(self.stepping, group) for group in grouped(self.network, terms)]

    def _begin(self, shape: BatchShape, rng: np.random.Generator) -> tuple[_State, Ints]:
        values = self.start.draw(self.start.empty(shape), rng)
        variables = values[self.first_variables]
        ended = np.zeros(shape, bool)
        if self.endings:
            ended |= endings.is_terminal(self.network, variables)
        terms = np.zeros((len(self._term_order), *shape))
        metrics = np.zeros((len(self.metrics), *shape))
        return _State(variables, terms, metrics, ended), values[self.first_observations]

    def _advance(
        self, state: _State, actions: Any, rng: np.random.Generator
    ) -> tuple[_State, Ints]:
        values = self.stepping.empty(state.variables.shape[1:])
        count = len(state.variables)
        values[:count] = state.variables
        values[count : count + len(actions)] = actions
        self.stepping.draw(values, rng)
        paid = [group.rewards.take(group.rows(values)) for group in self.terms]
        terms = paid[0] if len(paid) == 1 else np.concatenate([state.terms[:0], *paid])
        variables = values.take(self.next_variables, 0)
        metrics = state.metrics
        ended = state.ended
        if self.metric_terms:
            metrics = np.array([_total(groups, values) for groups in self.metric_terms])
        if self.endings:  # an episode that has ended keeps its state, and earns nothing
            variables = np.where(ended, state.variables, variables)
            terms = np.where(ended, 0.0, terms)
            metrics = np.where(ended, 0.0, metrics)
            ended = ended | (_total(self.endings, values) > 0)
        return _State(variables, terms, metrics, ended), values.take(self.next_observations, 0)


def _total(groups: list[Terms], values: Ints) -> Any:
    return sum(group.rewards.take(group.rows(values)).sum(axis=0) for group in groups)
