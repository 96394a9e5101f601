"""Between a model's outcomes and the two tables of the literature, T and O."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError
from decpomdp_envs.model.names import Names, joint_name
from decpomdp_envs.model.tabular.tables import OutcomeTable, distributions
from decpomdp_envs.sparse import Bools, Floats, Ints, entry_rows, gather_rows, row_starts

_BATCH = 2**14


class SparseMatrix(NamedTuple):
    """The nonzeros of T or O, sorted. Row `a * num_states + s` is from `s` in T, into it in O."""

    row: Ints
    column: Ints  # the next state in T, the joint observation in O
    probability: Floats


def batches(size: int) -> Iterator[slice]:
    """Cut an array into parts small enough that working on one stays in the processor's cache."""
    return (slice(begin, begin + _BATCH) for begin in range(0, size, _BATCH))


def multiply(
    moves: SparseMatrix,
    sights: SparseMatrix,
    states: Names,
    actions: tuple[Names, ...],
    terminal: Bools | None = None,
) -> tuple[Ints, Ints, Ints, Floats]:
    """Check T and O, and list each outcome's row, next state, joint observation and probability.

    A row of O may be empty only if T never leads to it. Rows of T from a `terminal` state are
    left out.
    """
    num_rows = math.prod(map(len, actions)) * len(states)
    goes_on = np.ones(num_rows, dtype=bool)
    if terminal is not None:
        goes_on = np.tile(~terminal, num_rows // len(states))
        moves = SparseMatrix._make(column[goes_on[moves.row]] for column in moves)
    arrival = moves.row - moves.row % len(states) + moves.column
    sight_start = row_starts(sights.row, num_rows)
    needed = np.diff(sight_start) > 0
    needed[arrival] = True
    lengths = np.diff(sight_start)[arrival]
    limits.require_entries(int(lengths.sum()))
    moved = _rescaled(moves, "T", goes_on, states, actions)
    seen = _rescaled(sights, "O", needed, states, actions)
    rows, probability = np.repeat(moves.row, lengths), np.repeat(moved, lengths)
    joint, done = np.empty_like(rows), 0
    for part in batches(arrival.size):
        sight = gather_rows(sight_start, arrival[part])[1]
        joint[done : done + sight.size] = sights.column[sight]
        probability[done : done + sight.size] *= seen[sight]
        done += sight.size
    return rows, np.repeat(moves.column, lengths), joint, probability


def separate(
    table: OutcomeTable, states: Names, actions: tuple[Names, ...]
) -> tuple[SparseMatrix, SparseMatrix]:
    """The T and O whose product is `table`. Rows of O that T never leads to get observation 0.

    Raises:
        ModelError: If there are none, or if the reward is not fixed by the rest of an outcome.
    """
    rows = entry_rows(table.row_start)

    def refuse(entries: Ints, cause: str) -> None:
        if entries.size:
            action, state = divmod(int(rows[entries[0]]), len(states))
            raise ModelError(
                f"{cause} (action {joint_name(action, actions)!r}, from state {states[state]!r} "
                f"to {states[table.next_state[entries[0]]]!r})"
            )

    new_move = (np.diff(rows, prepend=-1) != 0) | (np.diff(table.next_state, prepend=-1) != 0)
    repeated = ~new_move & (np.diff(table.observation, prepend=-1) == 0)
    refuse(np.flatnonzero(repeated), "some outcomes differ only in their reward")
    move_start = np.append(np.flatnonzero(new_move), rows.size)
    firsts, owner = move_start[:-1], entry_rows(move_start)
    moves = SparseMatrix(
        rows[firsts], table.next_state[firsts], _tidy(np.add.reduceat(table.probability, firsts))
    )
    seen = table.probability / moves.probability[owner]
    seen = np.where(moves.probability[owner] * _tidy(seen) == table.probability, _tidy(seen), seen)

    # The likeliest move into each row of O defines that row, and the others must agree with it.
    arrival = moves.row - moves.row % len(states) + moves.column
    order = np.lexsort((-moves.probability, arrival))
    reached, at = np.unique(arrival[order], return_index=True)
    defining = order[at]
    pattern = defining[np.searchsorted(reached, arrival)]
    cause = "the observations depend on the state before the step"
    refuse(firsts[np.diff(move_start) != np.diff(move_start)[pattern]], cause)
    twin = gather_rows(move_start, pattern)[1]
    differs = ~np.isclose(seen, seen[twin], rtol=2e-13, atol=0)
    refuse(np.flatnonzero(differs | (table.observation != table.observation[twin])), cause)

    position, entry = gather_rows(move_start, defining)
    sights = SparseMatrix(reached[position], table.observation[entry], seen[entry])
    return moves, _filled(sights, table.row_start.size - 1)


def _rescaled(
    matrix: SparseMatrix, name: str, needed: np.ndarray, states: Names, actions: tuple[Names, ...]
) -> Floats:
    checked = np.flatnonzero(needed)

    def place(position: int) -> str:
        action, state = divmod(int(checked[position]), len(states))
        kind = "state" if name == "T" else "next state"
        names = f"action {joint_name(action, actions)!r} and {kind} {states[state]!r}"
        return f"the {name} row for {names}, {name}[{action}, {state}],"

    positions = matrix.row if needed.all() else np.searchsorted(checked, matrix.row)
    return distributions(positions, matrix.probability, checked.size, place)


def _tidy(values: Floats) -> Floats:
    """Where a value is a short decimal but for rounding, that decimal."""
    short = np.round(values, 12)
    return np.where(np.abs(short - values) <= 4 * np.spacing(values), short, values)


def _filled(sights: SparseMatrix, num_rows: int) -> SparseMatrix:
    empty = np.flatnonzero(np.bincount(sights.row, minlength=num_rows) == 0)
    at = np.searchsorted(sights.row, empty)
    return SparseMatrix(
        np.insert(sights.row, at, empty),
        np.insert(sights.column, at, 0),
        np.insert(sights.probability, at, 1.0),
    )
