"""A model with action masks as one without, so that no planner has to know of them.

A forbidden action acts as the agent's first allowed one. Which that is depends on the last
observation, so each state is split by the rows of the masks that apply in it. `within_masks` turns
a controller for that model into one that behaves the same and keeps the masks.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from decpomdp_envs import DecPOMDP, limits
from decpomdp_envs.accessors import first_of, from_parts, outcomes_of
from decpomdp_envs.model.masks import stand_ins
from decpomdp_envs.model.protocols import action_counts, observation_counts
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.tables import Entries, FirstEntries
from decpomdp_envs.sparse import Bools, Ints, gather_rows
from planners.runtime.graphs import as_graph


class _Split(NamedTuple):
    """The new states."""

    state: Ints  # [new states], the old one
    taken: Ints  # [joint actions, new states], the joint action that takes effect
    arrival: Ints  # [entries], the new state that each outcome leads to
    first: Ints  # the same for the entries of the start


def unmasked(model: DecPOMDP) -> DecPOMDP:
    """The model for planning. Its agents are the same, and it has no metrics."""
    if model.allowed is None:
        return model
    split = _split(model)
    table = outcomes_of(model)
    first = first_of(model)
    rows = (split.taken * len(model.states) + split.state).ravel()
    limits.require_entries(int(np.diff(table.row_start)[rows].sum()))
    row, entry = gather_rows(table.row_start, rows)
    parts = Parts(
        split.state.size,
        model.actions,
        model.observations,
        Entries(row, split.arrival[entry], *(column[entry] for column in table[2:])),
        FirstEntries(split.first, first.observations, first.probability),
        None if model.terminal is None else model.terminal[split.state],
    )
    return from_parts(parts, model.discount)


def original_rows(model: DecPOMDP) -> Ints:
    """For each joint action and state of `unmasked(model)`, the row of `model` that it acts as."""
    if model.allowed is None:
        return np.arange(model.expected_reward.size)
    split = _split(model)
    return (split.taken * len(model.states) + split.state).ravel()


def ever_allowed(model: DecPOMDP) -> Bools:
    """`[joint action, state]`: whether the masks allow it there. In an unreached state all do."""
    if model.allowed is None:
        return np.ones(model.expected_reward.shape, bool)
    split = _split(model)
    table = outcomes_of(model)
    row, entry = gather_rows(
        table.row_start, (split.taken * len(model.states) + split.state).ravel()
    )
    count = split.state.size
    graph = scipy.sparse.csr_array(
        (np.ones(row.size), (row % count, split.arrival[entry])), (count, count)
    )
    depth = scipy.sparse.csgraph.dijkstra(as_graph(graph), indices=split.first, min_only=True)
    allowed = np.zeros(model.expected_reward.shape, bool)
    reached = np.isfinite(depth)
    allowed[split.taken[:, reached], split.state[reached]] = True
    return allowed | ~allowed.any(axis=0)


def _split(model: DecPOMDP) -> _Split:
    assert model.allowed is not None
    table = outcomes_of(model)
    first = first_of(model)
    counts = action_counts(model)
    joint, observation = np.unique(table.observation, return_inverse=True)
    seen = np.hstack((np.unravel_index(joint, observation_counts(model)), first.observations.T))
    effects = [
        stand_ins(mask)[observation] for mask, observation in zip(model.allowed, seen, strict=True)
    ]
    _, member, kind = np.unique(np.hstack(effects), axis=0, return_index=True, return_inverse=True)
    kinds = kind.ravel()[np.append(observation, joint.size + np.arange(first.state.size))]
    keys = np.append(table.next_state, first.state) * member.size + kinds
    keys, number = np.unique(keys, return_inverse=True)
    state, kind_of_key = np.divmod(keys, member.size)
    limits.require_entries(keys.size * int(np.prod(counts)), at_least=True)
    chosen = np.indices(counts).reshape(len(counts), -1)
    acting = [effect[member][:, actions] for effect, actions in zip(effects, chosen, strict=True)]
    taken = np.ravel_multi_index(acting, counts)[kind_of_key].T
    return _Split(state, taken, number[: observation.size], number[observation.size :])
