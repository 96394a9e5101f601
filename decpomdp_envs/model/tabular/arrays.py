"""A model's parts from dense arrays."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError
from decpomdp_envs.model.masks import checked_flags
from decpomdp_envs.model.names import CountOrNames, Names
from decpomdp_envs.model.tabular import matrices, metrics
from decpomdp_envs.model.tabular.parts import Parts, checked_names
from decpomdp_envs.model.tabular.tables import Entries, FirstEntries, distributions, first_table
from decpomdp_envs.sparse import Floats


def parts(
    transitions: ArrayLike,
    emissions: ArrayLike,
    rewards: ArrayLike,
    start: ArrayLike,
    actions: Sequence[CountOrNames],
    observations: Sequence[CountOrNames],
    states: Sequence[Hashable] | None,
    first_observations: ArrayLike | None,
    terminal: ArrayLike | None,
    allowed: Any,
    measured: Any,
) -> Parts:
    """Check the arrays that `DecPOMDP.from_arrays` takes, and list their outcomes."""
    transitions = _numbers(transitions, "T")
    emissions = _numbers(emissions, "O")
    rewards = _numbers(rewards, "R")
    start = _numbers(start, "start")
    if transitions.ndim != 3:
        raise ModelError(
            f"T has shape {transitions.shape}; it needs 3 axes: joint action, state, next state"
        )
    names = checked_names(transitions.shape[1] if states is None else states, actions, observations)
    state_names, action_names, observation_names = names
    sizes = {
        "joint action": math.prod(map(len, action_names)),
        "state": len(state_names),
        "next state": len(state_names),
        "joint observation": math.prod(map(len, observation_names)),
    }
    _require_axes(transitions, "T", ["joint action", "state", "next state"], sizes)
    _require_axes(emissions, "O", ["joint action", "next state", "joint observation"], sizes)
    _require_axes(rewards, "R", list(sizes)[: max(rewards.ndim, 2)], sizes)

    columns = {}
    for name, given in metrics.named(measured, "arrays shaped like R").items():
        title = f"metrics[{name!r}]"
        array = _numbers(given, title)
        _require_axes(array, title, list(sizes)[: max(array.ndim, 2)], sizes)
        columns[name] = metrics.from_array(array)
    if terminal is not None:
        terminal = checked_flags(terminal, (len(state_names),), "terminal", "state")

    rows, next_state, joint, probability = matrices.multiply(
        _sparse(transitions), _sparse(emissions), state_names, action_names, terminal
    )
    action, state = np.divmod(rows, len(state_names))
    cells = (action, state, next_state, joint)
    entries = Entries(rows, next_state, joint, probability, rewards[cells[: rewards.ndim]])
    if first_observations is None:
        return Parts(*names, entries, start, terminal, allowed, columns)
    observed = _numbers(first_observations, "first_observations")
    _require_axes(observed, "first_observations", ["state", "joint observation"], sizes)
    first = _joint_start(start, observed, state_names)
    return Parts(*names, entries, first, terminal, allowed, columns)


def _numbers(given: ArrayLike, name: str) -> Floats:
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise ModelError(f"{name} has rows of unequal length; give a rectangular array") from error
    if array.dtype.kind not in "biuf":
        raise ModelError(f"{name} must be an array of real numbers; got dtype {array.dtype}")
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ModelError(f"{name}{place} is {array[tuple(place)]}; every number must be finite")
    return array.astype(float, copy=False)


def _require_axes(array: Floats, name: str, axes: list[str], sizes: dict[str, int]) -> None:
    shape = tuple(sizes[axis] for axis in axes)
    if array.shape != shape:
        raise ModelError(f"{name} has shape {array.shape}; it needs {shape}: {', '.join(axes)}")


def _sparse(table: Floats) -> matrices.SparseMatrix:
    flat = table.reshape(-1, table.shape[2])
    limits.require_entries(int(np.count_nonzero(flat)))
    rows, columns = np.nonzero(flat)
    return matrices.SparseMatrix(rows, columns, flat[rows, columns])


def _joint_start(start: Floats, observed: Floats, states: Names) -> FirstEntries:
    first = first_table(start, len(states), (1,))
    rows, joint = np.nonzero(observed[first.state])
    conditional = distributions(
        rows,
        observed[first.state[rows], joint],
        first.state.size,
        lambda row: f"first_observations for state {states[first.state[row]]!r}",
    )
    return FirstEntries(first.state[rows], joint, first.probability[rows] * conditional)
