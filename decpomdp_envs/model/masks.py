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
    for row, seen in enumerate([*observations, *["start"] * sees_start]):
        mask[row] = allowed_at(rule, title, actions, seen)
    return mask


def allowed_at(rule: Callable[[Any], Any], title: str, actions: Sequence[Any], seen: Any) -> Bools:
    """One row of a mask."""
    try:
        answer = rule(seen)
    except Exception as error:
        first = ", which it has at the first decision" * (isinstance(seen, str) and seen == "start")
        raise ModelError(
            f"{title} raised {type(error).__name__}: {error}, for the observation {seen!r}{first}; "
            "let it return the allowed actions there too"
        ) from error
    if isinstance(answer, Iterable) and not isinstance(answer, str):
        answer, takes_flags = list(answer), isinstance(actions[0], bool)
        # A list of flags would pass for the actions 0 and 1.
        if all(
            isinstance(own, bool | np.bool_) == takes_flags and own in actions for own in answer
        ):
            return np.array([action in answer for action in actions])
    raise ModelError(
        f"{title} gives {answer!r:.80} for the observation {seen!r}; it must list the allowed "
        f"actions, among {listed(list(map(repr, actions)))}"
    )


def require_a_choice(mask: Bools, who: str, observations: Names) -> None:
    """Refuse a mask that forbids everything at some observation."""
    for row in np.flatnonzero(~mask.any(axis=1)).tolist():
        seen = (*observations, start_name(observations))[row]
        raise ModelError(
            f"{who} has no allowed action at the observation {seen!r}; allow at least one"
        )


def stand_ins(mask: Bools) -> Ints:
    """`[observation, action]`: the action itself, or the first allowed one if it is forbidden."""
    return np.where(mask, np.arange(mask.shape[1]), mask.argmax(axis=1)[:, None])
