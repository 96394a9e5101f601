"""One episode of a model as pure functions of random 32-bit numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from decpomdp_envs.model.factored import endings
from decpomdp_envs.model.factored.layers import Layers, Rows, Terms
from decpomdp_envs.model.factored.simulator import FactoredSimulator
from decpomdp_envs.model.protocols import action_counts, observation_counts
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP
from decpomdp_envs.sampling import RowSampler
from decpomdp_envs.sparse import Floats, Ints


class Successor(NamedTuple):
    """What a step leads to."""

    state: jax.Array  # the state, or its variables
    observations: jax.Array  # [agents]
    paid: jax.Array  # the reward, and then each metric
    ended: jax.Array


class Tabular:
    """Draws from the rows of outcomes. `numbers` says how many a reset and a step each take."""

    numbers = (1, 1)

    def __init__(self, model: DecPOMDP) -> None:
        first = model._first
        table = model._outcomes
        self._first = _Draws(np.array([0, first.state.size]), first.probability)
        self._outcomes = _Draws(table.row_start, table.probability)
        self._beginnings = _held(np.column_stack((first.state, first.observations)))
        ends = np.zeros(len(model.states), bool) if model.terminal is None else model.terminal
        observations = np.unravel_index(table.observation, observation_counts(model))
        self._arrivals = _held(
            np.column_stack((table.next_state, ends[table.next_state], *observations))
        )
        self._paid = _held(
            np.column_stack((table.reward, *(amounts for _, amounts in model._metrics)))
        )
        counts = action_counts(model)
        self._strides = len(model.states) * np.cumprod([1, *counts[:0:-1]], dtype=np.int32)[::-1]

    def begin(self, numbers: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A first state and the observations."""
        drawn = self._beginnings[self._first.entry(0, numbers[0])]
        return drawn[0], drawn[1:]

    def step(self, state: jax.Array, actions: jax.Array, numbers: jax.Array) -> Successor:
        """Make one decision."""
        entry = self._outcomes.entry(state + (actions * self._strides).sum(), numbers[0])
        drawn = self._arrivals[entry]
        return Successor(drawn[0], drawn[2:], self._paid[entry], drawn[1] > 0)


class Factored:
    """Draws the layers of `FactoredSimulator`, in the same form."""

    def __init__(self, simulator: FactoredSimulator) -> None:
        self._simulator = simulator
        self.numbers = tuple(
            sum(len(layer.nodes) for layer in phase.layers if not layer.is_sure)
            for phase in (simulator.start, simulator.stepping)
        )

    def begin(self, numbers: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A first state and the observations."""
        values = _drawn(self._simulator.start, jnp.zeros(0, jnp.int32), numbers)
        return values[self._simulator.first_variables], values[self._simulator.first_observations]

    def step(self, state: jax.Array, actions: jax.Array, numbers: jax.Array) -> Successor:
        """Make one decision. An episode that began in a terminal state ends with no reward."""
        simulator = self._simulator
        values = _drawn(simulator.stepping, jnp.concatenate((state, actions)), numbers)
        by_total = (simulator.terms, *simulator.metric_terms)
        paid = jnp.stack([_total(terms, values) for terms in by_total])
        was_over: Any = False
        if simulator.endings:
            was_over = endings.is_terminal(simulator.network, state, jnp)
        ended = was_over | (_total(simulator.endings, values) > 0)
        return Successor(
            values[simulator.next_variables],
            values[simulator.next_observations],
            jnp.where(was_over, 0, paid),
            ended,
        )


class _Draws:
    """Draws from sparse rows as `RowSampler` does, with a resolution of 2 ** -32."""

    def __init__(self, row_start: Ints, probability: Floats) -> None:
        cumulative = RowSampler(row_start, probability).cumulative.clip(2.0**-32, 1)
        self._limit = jnp.asarray((np.ceil(cumulative * 2**32) - 1).astype(np.uint32))
        self._row_start = _held(row_start)
        longest = int(np.diff(row_start).max())
        self._strides = [1 << power for power in reversed(range((longest - 1).bit_length()))]

    def entry(self, row: jax.Array | int, number: jax.Array) -> jax.Array:
        entry = self._row_start[row]
        last = self._row_start[row + 1] - 1
        for stride in self._strides:
            entry += stride * (self._limit[jnp.minimum(entry + stride - 1, last)] < number)
        return entry


def _held(table: NDArray[Any]) -> jax.Array:
    return jnp.asarray(table, jnp.float32 if table.dtype.kind == "f" else jnp.int32)


def _rows(nodes: Rows, values: jax.Array) -> jax.Array:
    return (values[nodes.parents] * nodes.strides.astype(np.int32)).sum(axis=0, dtype=jnp.int32)


def _drawn(layers: Layers, given: jax.Array, numbers: jax.Array) -> jax.Array:
    values = jnp.ones(len(layers.place) + 1, jnp.int32).at[: given.size].set(given)
    for layer in layers.layers:
        entries = _rows(layer, values)
        if not layer.is_sure:
            layer_numbers = numbers[: entries.size]
            numbers = numbers[entries.size :]
            limit = jnp.asarray(layer.limit)
            # A binary search of each node's row, for the entry that its number selects.
            for stride in (*layer.long_strides, 1):
                entries += stride * (limit[entries + stride - 1] < layer_numbers)
        values = values.at[layer.span].set(_held(layer.outcome)[entries])
    return values


def _total(groups: Sequence[Terms], values: jax.Array) -> jax.Array:
    return sum(
        (_held(terms.rewards)[_rows(terms, values)].sum() for terms in groups), jnp.float32(0)
    )
