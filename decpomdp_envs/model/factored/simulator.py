"""The `Simulator` of a factored model. It draws whole layers of the network at once."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.model.factored import influence
from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.model.protocols import SimulatorOf, Step, Team
from decpomdp_envs.sampling import RowSampler
from decpomdp_envs.sparse import Floats, Ints, SparseRows, row_starts

_Shape = tuple[int, ...]  # of the episodes: one axis, or none for a single episode


class _State(NamedTuple):
    variables: Ints  # [variables, episodes]
    terms: Floats  # [terms, episodes], of the step that led here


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
        self._term_rows, tables = self._step.row_matrix(network.terms)
        self._rewards = np.concatenate([np.zeros(0), *(table.ravel() for table in tables)])

    def begin(self, count: int, rng: np.random.Generator) -> Step:
        return Step(*self._begin((count,), rng), np.zeros(count), np.zeros(count, bool))

    def step(self, state: _State, actions: Ints, rng: np.random.Generator) -> Step:
        state, seen = self._advance(state, actions, rng)
        return Step(state, seen, state.terms.sum(axis=0), np.zeros(actions.shape[1], bool))

    def begin_one(self, rng: np.random.Generator) -> tuple[_State, list[int]]:
        state, seen = self._begin((), rng)
        return state, seen.tolist()

    def step_one(
        self, state: _State, actions: Sequence[int], rng: np.random.Generator
    ) -> tuple[_State, list[int], float, bool]:
        state, seen = self._advance(state, actions, rng)
        return state, seen.tolist(), float(state.terms.sum()), False

    def variables(self, state: _State) -> Ints:
        return state.variables if state.variables.ndim == 2 else state.variables[:, None]

    def local_rewards(self, state: _State, rewards: Floats) -> Floats:
        return (self._near @ state.terms).reshape(len(self.actions), -1)

    @cached_property
    def _near(self) -> Any:
        return influence.near_terms(self._network)

    def _begin(self, shape: _Shape, rng: np.random.Generator) -> tuple[_State, Ints]:
        values = self._start.draw(self._start.empty(shape), rng)
        terms = np.zeros((self._network.num_terms, *shape))
        return _State(values[self._first_variables], terms), values[self._first_seen]

    def _advance(
        self, state: _State, actions: Any, rng: np.random.Generator
    ) -> tuple[_State, Ints]:
        values, count = self._step.empty(state.variables.shape[1:]), len(state.variables)
        values[:count], values[count : count + len(actions)] = state.variables, actions
        self._step.draw(values, rng)
        terms = self._rewards.take(self._term_rows @ values)
        return _State(values[self._variables], terms), values[self._seen]


class _Layers:
    """Nodes in layers, each of which reads only the `given` nodes and earlier layers.

    An array of values has a row for each given node, then for each layer's nodes, and last a row
    of ones. So the rows of a whole layer in its joined tables are one sparse product.
    """

    def __init__(self, network: Network, given: list[int], drawn: list[int]) -> None:
        self._network = network
        sure = [SparseRows.of(table).is_sure for table in network.tables]
        depth, layers = dict.fromkeys(given, 0), defaultdict(list)
        for v in drawn:
            depth[v] = 1 + max((depth[parent] for parent in network.nodes[v].parents), default=0)
            layers[depth[v], sure[network.table_numbers[v]]].append(v)
        ordered = [sorted(layers[key]) for key in sorted(layers)]
        self._place = {v: k for k, v in enumerate(given + [v for own in ordered for v in own])}
        self._layers = [self._layer(nodes) for nodes in ordered]

    def places(self, nodes: Sequence[int]) -> Ints:
        return np.array([self._place[v] for v in nodes], np.int64)

    def empty(self, shape: _Shape) -> Ints:
        values = np.empty((len(self._place) + 1, *shape), np.int32)
        values[-1] = 1
        return values

    def draw(self, values: Ints, rng: np.random.Generator) -> Ints:
        for span, matrix, sampler, outcome in self._layers:
            entries = matrix @ values
            if sampler is not None:
                entries = sampler.draw_many(entries.astype(np.intp), rng.random(entries.shape))
            values[span] = outcome.take(entries)
        return values

    def row_matrix(self, nodes: Sequence[int]) -> tuple[Any, list[Floats]]:
        """The matrix from values to the rows of `nodes`, and the tables that those rows are in."""
        import scipy.sparse

        network, first_row, total = self._network, {}, 0
        ends, columns, strides = [0], list[int](), list[int]()
        for v in nodes:
            if (number := network.table_numbers[v]) not in first_row:
                first_row[number], total = total, total + len(network.tables[number])
            columns += [*(self._place[own] for own in network.nodes[v].parents), len(self._place)]
            strides += [*network.strides[v], first_row[number]]
            ends.append(len(columns))
        arrays = tuple(np.array(own, np.int32) for own in (strides, columns, ends))
        matrix = scipy.sparse.csr_array(arrays, (len(nodes), len(self._place) + 1))
        matrix.eliminate_zeros()
        return matrix, [network.tables[number] for number in first_row]

    def _layer(self, nodes: list[int]) -> tuple[slice, Any, RowSampler | None, Ints]:
        matrix, tables = self.row_matrix(nodes)
        sparse = [SparseRows.of(table) for table in tables]
        lengths = np.concatenate([np.diff(own.row_start) for own in sparse])
        starts = row_starts(np.repeat(np.arange(lengths.size), lengths), lengths.size)
        probability = np.concatenate([own.value for own in sparse])
        sampler = None if sparse[0].is_sure else RowSampler(starts, probability)
        span = slice(self._place[nodes[0]], self._place[nodes[-1]] + 1)
        return span, matrix, sampler, np.concatenate([own.column for own in sparse], dtype=np.int32)
