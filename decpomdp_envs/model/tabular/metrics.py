"""Named metrics: numbers that each outcome has beside its reward."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from decpomdp_envs.errors import InputError, ModelError, suggestion
from decpomdp_envs.model.tabular.tables import MAX_REWARD, OutcomeTable
from decpomdp_envs.sparse import Bools, Floats, Ints, entry_rows, frozen

Rule = Callable[[Any, tuple[Any, ...], Any], float]  # of a state, the actions and the next state
Column = Callable[[OutcomeTable, Bools], Floats]  # for the entries that are flagged


def checked_name(name: object) -> str:
    """Check the name of a metric."""
    if not isinstance(name, str) or not name.strip() or name.endswith("'"):
        raise ModelError(f"a metric's name must be text that does not end in a prime; got {name!r}")
    return name


def named(given: Any, what: str) -> Mapping[str, Any]:
    """Check the argument `metrics`. For messages, `what` says what each name should map to."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"metrics must be a dict from names to {what}; got {given!r:.80}")
    return {checked_name(name): metric for name, metric in (given or {}).items()}


def require_known(name: object, names: Sequence[str]) -> None:
    """Refuse a metric that the model does not have."""
    if not isinstance(name, str) or name not in names:
        known = f"; it has {', '.join(map(repr, names))}"
        hint = (
            known if names else "; give it one with `metrics=`, `with_metrics` or `builder.metric`"
        )
        raise InputError(f"the model has no metric {name!r}{suggestion(str(name), names) or hint}")


def columns(
    metrics: Mapping[str, Column], table: OutcomeTable, terminal: Bools | None
) -> Iterable[tuple[str, Floats]]:
    """Each metric's number for each entry. In a terminal state it is 0."""
    goes_on = np.ones(table.reward.size, bool)
    if metrics and terminal is not None:
        goes_on = ~terminal[entry_rows(table.row_start) % terminal.size]
    for name, column in metrics.items():
        values = np.zeros(goes_on.size)
        values[goes_on] = column(table, goes_on)
        if not (np.abs(values) <= MAX_REWARD).all():
            raise ModelError(
                f"the metric {name!r} must be finite, and at most {MAX_REWARD:g} in size"
            )
        yield checked_name(name), frozen(values + 0.0, float)


def from_rule(
    name: str,
    rule: Rule,
    states: Sequence[Any],
    joint_actions: Sequence[tuple[Any, ...]],
    asked: Bools | None = None,
) -> Column:
    """A metric that calls `rule` once for each step that can occur, in the rows `asked`."""
    if not callable(rule):
        raise ModelError(
            f"the metric {name!r} must be a function of a state, the actions and the next state; "
            f"got {rule!r:.80}"
        )

    def value(step: int) -> float:
        row, next_state = divmod(step, len(states))
        given = (states[row % len(states)], joint_actions[row // len(states)], states[next_state])
        try:
            return float(rule(*given) + 0) if asked is None or asked[row] else 0.0
        except Exception as error:
            raise ModelError(
                f"the metric {name!r} failed on {given!r} with {type(error).__name__}: {error}; it "
                "gets a state, the actions and the next state, and must return a number"
            ) from error

    def column(table: OutcomeTable, wanted: Bools) -> Floats:
        steps = (entry_rows(table.row_start) * len(states) + table.next_state)[wanted]
        distinct, place = np.unique(steps, return_inverse=True)
        return np.fromiter(map(value, distinct.tolist()), float, distinct.size)[place]

    return column


def from_array(array: Floats) -> Column:
    """A metric with the axes of a reward."""

    def column(table: OutcomeTable, wanted: Bools) -> Floats:
        rows = np.divmod(entry_rows(table.row_start), array.shape[1])
        return array[(*rows, table.next_state, table.observation)[: array.ndim]][wanted]

    return column


def from_rewards(other: OutcomeTable) -> Column:
    """A metric that is the mean reward of each outcome in another table of the same steps."""
    groups = _groups(other)
    firsts = np.flatnonzero(np.diff(groups, prepend=-1))
    paid = np.add.reduceat(other.probability * other.reward, firsts)
    means = paid / np.add.reduceat(other.probability, firsts)
    means = means.clip(other.reward[firsts], np.maximum.reduceat(other.reward, firsts))
    return lambda table, wanted: means[_groups(table)][wanted]


def _groups(table: OutcomeTable) -> Ints:
    """A number that is equal for entries which differ only in their reward."""
    keys = (entry_rows(table.row_start), table.next_state, table.observation)
    return np.append(0, np.logical_or.reduce([np.diff(key) != 0 for key in keys]).cumsum())
