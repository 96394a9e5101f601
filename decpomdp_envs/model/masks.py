"""Action masks: which actions an agent may take after each of its own observations.

A mask is `[observation, action]`, with a last row for `start`.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from decpomdp_envs.errors import ModelError, listed
from decpomdp_envs.model.names import Names, start_name
from decpomdp_envs.sparse import Bools, Ints

Masks = tuple[Bools, ...]  # one for each agent


def checked_flags(given: Any, shape: tuple[int, ...], name: str, axes: str) -> Bools:
    """A new array of booleans, from booleans or from zeros and ones."""
    try:
        array = np.asarray(given)
    except ValueError:
        raise ModelError(f"{name} has rows of unequal length; give a rectangular array") from None
    if array.shape != shape:
        raise ModelError(f"{name} has shape {array.shape}; it needs {shape}: {axes}")
    if array.dtype.kind not in "biuf" or not ((array == 0) | (array == 1)).all():
        raise ModelError(f"{name} must hold true or false for each entry: {axes}")
    return array.astype(bool)


def mask_from_rule(
    rule: Callable[[Any], Any],
    title: str,
    actions: Sequence[Any],
    observations: Sequence[Any],
    sees_start: bool,
) -> Bools:
    """Ask `rule` for the allowed actions at each observation, and at `start` if that occurs."""
    mask = np.ones((len(observations) + 1, len(actions)), bool)
    asked = [*observations, "start"] if sees_start else observations
    for row, observation in enumerate(asked):
        mask[row] = allowed_at(rule, title, actions, observation)
    return mask


def allowed_at(
    rule: Callable[[Any], Any], title: str, actions: Sequence[Any], observation: Any
) -> Bools:
    """One row of a mask."""
    try:
        answer = rule(observation)
    except Exception as error:
        is_start = isinstance(observation, str) and observation == "start"
        first = ", which it has at the first decision" if is_start else ""
        raise ModelError(
            f"{title} raised {type(error).__name__}: {error}, for the observation "
            f"{observation!r}{first}; let it return the allowed actions there too"
        ) from error
    if isinstance(answer, Iterable) and not isinstance(answer, str):
        answer = list(answer)
        takes_flags = isinstance(actions[0], bool)
        # A list of flags would pass for the actions 0 and 1.
        if all(
            isinstance(choice, bool | np.bool_) == takes_flags and choice in actions
            for choice in answer
        ):
            return np.array([action in answer for action in actions])
    raise ModelError(
        f"{title} gives {answer!r:.80} for the observation {observation!r}; it must list the "
        f"allowed actions, among {listed(list(map(repr, actions)))}"
    )


def require_a_choice(mask: Bools, who: str, observations: Names) -> None:
    """Refuse a mask that forbids everything at some observation."""
    for row in np.flatnonzero(~mask.any(axis=1)).tolist():
        observation = (*observations, start_name(observations))[row]
        raise ModelError(
            f"{who} has no allowed action at the observation {observation!r}; allow at least one"
        )


def stand_ins(mask: Bools) -> Ints:
    """A table `[observation, action]` of the action, or the first allowed if it is forbidden."""
    return np.where(mask, np.arange(mask.shape[1]), mask.argmax(axis=1)[:, None])
