"""The `Simulator` of a factored model. It draws whole layers of the network at once."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.model.factored import endings, influence
from decpomdp_envs.model.factored.network import ENDING, Network
from decpomdp_envs.model.protocols import SimulatorOf, Step, Team
from decpomdp_envs.sparse import Bools, Floats, Ints, SparseRows

_Shape = tuple[int, ...]  # of the episodes: one axis, or none for a single episode


class _State(NamedTuple):
    variables: Ints  # [variables, episodes]
    terms: Floats  # [terms, episodes], of the step that led here, group after group
    metrics: Floats  # [metrics, episodes], of that step
    ended: Bools  # [episodes]


class FactoredSimulator(SimulatorOf):
    """Each node that is not certain takes one uniform number a step, whatever its row.

    So two controllers that are run from one seed meet the same luck.
    """

    def __init__(self, team: Team, network: Network) -> None:
        super().__init__(team, [network.sizes[v] for v in network.states])
        self._network = network
        self._start = _Layers(network, [], [*network.states, *network.first_observations])
        self._first_variables = self._start.places(network.states)
        self._first_seen = self._start.places(network.first_observations)
        drawn = [v for v in network.order if v not in network.terms]
        self._step = _Layers(network, [*network.states, *network.actions], drawn)
        self._variables = self._step.places(network.next_states)
        self._seen = self._step.places(network.observations)
        self._terms, self._endings, *self._measures = (
            [_Terms(self._step, own) for own in _grouped(network, _named(network, name))]
            for name in ("", ENDING, *team.metrics)
        )
        self._term_order = np.argsort([v for own in self._terms for v in own.nodes]).astype(int)

    def begin(self, count: int, rng: np.random.Generator) -> Step:
        state, seen = self._begin((count,), rng)
        return Step(state, seen, np.zeros(count), np.zeros(count, bool), state.metrics)

    def step(self, state: _State, actions: Ints, rng: np.random.Generator) -> Step:
        state, seen = self._advance(state, actions, rng)
        return Step(state, seen, state.terms.sum(axis=0), state.ended, state.metrics)

    def begin_one(self, rng: np.random.Generator) -> tuple[_State, list[int]]:
        state, seen = self._begin((), rng)
        return state, seen.tolist()

    def step_one(
        self, state: _State, actions: Sequence[int], rng: np.random.Generator
    ) -> tuple[_State, list[int], float, bool, list[float]]:
        state, seen = self._advance(state, actions, rng)
        reward = float(state.terms.sum())
        return state, seen.tolist(), reward, bool(state.ended), state.metrics.tolist()

    def replaced(self, state: _State, fresh: _State, where: Bools) -> _State:
        return _State._make(np.where(where, *pair) for pair in zip(fresh, state, strict=True))

    def variables(self, state: _State) -> Ints:
        return state.variables if state.variables.ndim == 2 else state.variables[:, None]

    def local_rewards(self, state: _State, rewards: Floats) -> Floats:
        return (self._near @ state.terms[self._term_order]).reshape(len(self.actions), -1)

    @cached_property
    def _near(self) -> Any:
        return influence.near_terms(self._network.with_terms(self._network.terms_named("")))

    def _begin(self, shape: _Shape, rng: np.random.Generator) -> tuple[_State, Ints]:
        values = self._start.draw(self._start.empty(shape), rng)
        variables, ended = values[self._first_variables], np.zeros(shape, bool)
        if self._endings:
            ended |= endings.is_terminal(self._network, variables)
        terms, metrics = (np.zeros((len(own), *shape)) for own in (self._term_order, self.metrics))
        return _State(variables, terms, metrics, ended), values[self._first_seen]

    def _advance(
        self, state: _State, actions: Any, rng: np.random.Generator
    ) -> tuple[_State, Ints]:
        values, count = self._step.empty(state.variables.shape[1:]), len(state.variables)
        values[:count], values[count : count + len(actions)] = state.variables, actions
        self._step.draw(values, rng)
        paid = [own.rewards.take(own.rows(values)) for own in self._terms]
        terms = paid[0] if len(paid) == 1 else np.concatenate([state.terms[:0], *paid])
        variables, metrics, ended = values.take(self._variables, 0), state.metrics, state.ended
        if self._measures:
            metrics = np.array([_total(own, values) for own in self._measures])
        if self._endings:
            variables = np.where(ended, state.variables, variables)
            terms, metrics = np.where(ended, 0.0, terms), np.where(ended, 0.0, metrics)
            ended = ended | (_total(self._endings, values) > 0)
        return _State(variables, terms, metrics, ended), values.take(self._seen, 0)


class _Layers:
    """Nodes in layers, each of which reads only the `given` nodes and earlier layers.

    An array of values has a row for each given node, then for each layer's nodes, and last a row
    of ones.
    """

    def __init__(self, network: Network, given: list[int], drawn: list[int]) -> None:
        self.network = network
        self.tables = {
            number: _Table(network.tables[number])
            for number in {network.table_numbers[v] for v in drawn}
        }
        depth, layers = dict.fromkeys(given, 0), defaultdict(list)
        for v in drawn:
            depth[v] = 1 + max((depth[parent] for parent in network.nodes[v].parents), default=0)
            layers[depth[v], self.tables[network.table_numbers[v]].width].append(v)
        groups = [own for key in sorted(layers) for own in _grouped(network, sorted(layers[key]))]
        self.place = {v: k for k, v in enumerate(given + [v for own in groups for v in own])}
        self._layers = [_Layer(self, nodes) for nodes in groups]

    def places(self, nodes: Sequence[int]) -> Ints:
        return np.array([self.place[v] for v in nodes], np.int64)

    def empty(self, shape: _Shape) -> Ints:
        values = np.empty((len(self.place) + 1, *shape), np.int16)
        values[-1] = 1
        return values

    def draw(self, values: Ints, rng: np.random.Generator) -> Ints:
        for layer in self._layers:
            layer.draw(values, rng)
        return values


class _Table:
    """Distributions in rows of one `width`, a power of two.

    A random 32-bit number picks the first entry whose `limit` it does not exceed.
    """

    def __init__(self, table: Floats) -> None:
        rows = SparseRows.of(table)
        self.width = 1 << int(np.diff(rows.row_start).max() - 1).bit_length()
        self.outcome, cumulative = rows.padded(self.width)
        self.limit = (np.ceil(cumulative * 2**32) - 1).astype(np.uint32)


class _Rows:
    """Finds the first entry of some nodes' rows, in their tables laid end to end."""

    def __init__(self, layers: _Layers, nodes: list[int], width: int) -> None:
        network, first_entry, total = layers.network, dict[int, int](), 0
        most = 1 + max(len(network.nodes[v].parents) for v in nodes)
        self._parents = np.full((most, len(nodes)), len(layers.place))
        strides = np.zeros((most, len(nodes)), np.int64)
        for k, v in enumerate(nodes):
            number, parents = network.table_numbers[v], network.nodes[v].parents
            if number not in first_entry:
                first_entry[number], total = total, total + width * len(network.tables[number])
            self._parents[: len(parents), k] = [layers.place[parent] for parent in parents]
            strides[: len(parents), k] = np.multiply(network.strides[v], width)
            strides[-1, k] = first_entry[number]
        self.nodes, self.table_numbers = nodes, list(first_entry)
        self._strides: Ints = strides.astype(np.int16 if total < 2**15 else np.int64)

    def rows(self, values: Ints) -> Ints:
        strides = self._strides if values.ndim == 1 else self._strides[..., None]
        parts = values.take(self._parents, 0) * strides
        return np.add.reduce(parts, 0, parts.dtype).astype(np.intp)


class _Terms(_Rows):
    def __init__(self, layers: _Layers, nodes: list[int]) -> None:
        super().__init__(layers, nodes, 1)
        self.rewards = np.concatenate(
            [layers.network.tables[own][:, 0] for own in self.table_numbers]
        )


class _Layer(_Rows):
    def __init__(self, layers: _Layers, nodes: list[int]) -> None:
        width = layers.tables[layers.network.table_numbers[nodes[0]]].width
        super().__init__(layers, nodes, width)
        tables = [layers.tables[number] for number in self.table_numbers]
        self._limit = np.concatenate([own.limit.ravel() for own in tables])
        self._outcome = np.concatenate(
            [own.outcome.ravel() for own in tables], dtype=np.int16, casting="same_kind"
        )
        self._span = slice(layers.place[nodes[0]], layers.place[nodes[-1]] + 1)
        self._long_strides = [width >> level for level in range(1, width.bit_length() - 1)]
        self._is_sure = width == 1

    def draw(self, values: Ints, rng: np.random.Generator) -> None:
        """Write the nodes' values, by bisecting all their rows in step."""
        entries = self.rows(values)
        if not self._is_sure:
            bits = np.asarray(rng.bit_generator.random_raw((entries.size + 1) // 2), "<u8")
            numbers = bits.view("<u4")[: entries.size].reshape(entries.shape)
            for stride in self._long_strides:
                entries += stride * (self._limit[stride - 1 :].take(entries) < numbers)
            entries += self._limit.take(entries) < numbers
        self._outcome.take(entries, None, values[self._span], "clip")


def _named(network: Network, name: str) -> list[int]:
    return [v for v in network.terms if network.nodes[v].name == name]


def _total(groups: list[_Terms], values: Ints) -> Any:
    return sum(own.rewards.take(own.rows(values)).sum(axis=0) for own in groups)


def _grouped(network: Network, nodes: Sequence[int]) -> list[list[int]]:
    """The nodes in groups with about as many parents, so that few are padded with many."""
    groups = defaultdict(list)
    for v in nodes:
        groups[max(len(network.nodes[v].parents), 7).bit_length()].append(v)
    return list(groups.values())
