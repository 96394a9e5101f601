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


class Moved(NamedTuple):
    """What a step leads to."""

    world: jax.Array  # the state, or its variables
    seen: jax.Array  # [agents]
    paid: jax.Array  # the reward, and then each metric
    ended: jax.Array


class Tabular:
    """Draws from the rows of outcomes. `numbers` says how many a reset and a step each take."""

    numbers = (1, 1)

    def __init__(self, model: DecPOMDP) -> None:
        first, table = model._first, model._outcomes
        self._first = _Draws(np.array([0, first.state.size]), first.probability)
        self._outcomes = _Draws(table.row_start, table.probability)
        self._beginnings = _held(np.column_stack((first.state, first.observations)))
        ends = np.zeros(len(model.states), bool) if model.terminal is None else model.terminal
        seen = np.unravel_index(table.observation, observation_counts(model))
        self._arrivals = _held(np.column_stack((table.next_state, ends[table.next_state], *seen)))
        self._paid = _held(np.column_stack((table.reward, *(own for _, own in model._metrics))))
        counts = action_counts(model)
        self._strides = len(model.states) * np.cumprod([1, *counts[:0:-1]], dtype=np.int32)[::-1]

    def begin(self, numbers: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A first state and the observations."""
        drawn = self._beginnings[self._first.entry(0, numbers[0])]
        return drawn[0], drawn[1:]

    def step(self, world: jax.Array, actions: jax.Array, numbers: jax.Array) -> Moved:
        """Make one decision."""
        entry = self._outcomes.entry(world + (actions * self._strides).sum(), numbers[0])
        drawn = self._arrivals[entry]
        return Moved(drawn[0], drawn[2:], self._paid[entry], drawn[1] > 0)


class Factored:
    """Draws the layers of `FactoredSimulator`, in the same form."""

    def __init__(self, simulator: FactoredSimulator) -> None:
        self._simulator = simulator
        self.numbers = tuple(
            sum(len(layer.nodes) for layer in own.layers if not layer.is_sure)
            for own in (simulator.start, simulator.stepping)
        )

    def begin(self, numbers: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A first state and the observations."""
        values = _drawn(self._simulator.start, jnp.zeros(0, jnp.int32), numbers)
        return values[self._simulator.first_variables], values[self._simulator.first_observations]

    def step(self, world: jax.Array, actions: jax.Array, numbers: jax.Array) -> Moved:
        """Make one decision. An episode that began in a terminal state ends with no reward."""
        own = self._simulator
        values = _drawn(own.stepping, jnp.concatenate((world, actions)), numbers)
        paid = jnp.stack([_total(terms, values) for terms in (own.terms, *own.metric_terms)])
        was_over = endings.is_terminal(own.network, world, jnp) if own.endings else False
        ended = was_over | (_total(own.endings, values) > 0)
        return Moved(
            values[own.next_variables],
            values[own.next_observations],
            jnp.where(was_over, 0, paid),
            ended,
        )


class _Draws:
    """`RowSampler`, with a resolution of 2 ** -32."""

    def __init__(self, row_start: Ints, probability: Floats) -> None:
        cumulative = RowSampler(row_start, probability).cumulative.clip(2.0**-32, 1)
        self._limit = jnp.asarray((np.ceil(cumulative * 2**32) - 1).astype(np.uint32))
        self._row_start, longest = _held(row_start), int(np.diff(row_start).max())
        self._strides = [1 << power for power in reversed(range((longest - 1).bit_length()))]

    def entry(self, row: jax.Array | int, number: jax.Array) -> jax.Array:
        entry, last = self._row_start[row], self._row_start[row + 1] - 1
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
            own, numbers, limit = (
                numbers[: entries.size],
                numbers[entries.size :],
                jnp.asarray(layer.limit),
            )
            for stride in (*layer.long_strides, 1):
                entries += stride * (limit[entries + stride - 1] < own)
        values = values.at[layer.span].set(_held(layer.outcome)[entries])
    return values


def _total(groups: Sequence[Terms], values: jax.Array) -> jax.Array:
    return sum((_held(own.rewards)[_rows(own, values)].sum() for own in groups), jnp.float32(0))
