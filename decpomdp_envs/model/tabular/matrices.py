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
    emissions: SparseMatrix,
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
    emission_start = row_starts(emissions.row, num_rows)
    needed = np.diff(emission_start) > 0
    needed[arrival] = True
    lengths = np.diff(emission_start)[arrival]
    limits.require_entries(int(lengths.sum()))
    move_probability = _rescaled(moves, "T", goes_on, states, actions)
    emission_probability = _rescaled(emissions, "O", needed, states, actions)
    rows = np.repeat(moves.row, lengths)
    probability = np.repeat(move_probability, lengths)
    joint = np.empty_like(rows)
    done = 0
    for part in batches(arrival.size):
        emission = gather_rows(emission_start, arrival[part])[1]
        joint[done : done + emission.size] = emissions.column[emission]
        probability[done : done + emission.size] *= emission_probability[emission]
        done += emission.size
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
    firsts = move_start[:-1]
    move_of = entry_rows(move_start)
    moves = SparseMatrix(
        rows[firsts], table.next_state[firsts], _tidy(np.add.reduceat(table.probability, firsts))
    )
    conditional = table.probability / moves.probability[move_of]
    tidied = _tidy(conditional)  # which is kept only where it gives the same product
    conditional = np.where(
        moves.probability[move_of] * tidied == table.probability, tidied, conditional
    )

    # The likeliest move into each row of O defines that row, and the others must agree with it.
    arrival = moves.row - moves.row % len(states) + moves.column
    order = np.lexsort((-moves.probability, arrival))
    reached, at = np.unique(arrival[order], return_index=True)
    defining = order[at]
    pattern = defining[np.searchsorted(reached, arrival)]
    cause = "the observations depend on the state before the step"
    refuse(firsts[np.diff(move_start) != np.diff(move_start)[pattern]], cause)
    twin = gather_rows(move_start, pattern)[1]
    differs = ~np.isclose(conditional, conditional[twin], rtol=2e-13, atol=0)
    refuse(np.flatnonzero(differs | (table.observation != table.observation[twin])), cause)

    position, entry = gather_rows(move_start, defining)
    emissions = SparseMatrix(reached[position], table.observation[entry], conditional[entry])
    return moves, _filled(emissions, table.row_start.size - 1)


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


def _filled(emissions: SparseMatrix, num_rows: int) -> SparseMatrix:
    """O with observation 0 in each of its empty rows."""
    empty = np.flatnonzero(np.bincount(emissions.row, minlength=num_rows) == 0)
    at = np.searchsorted(emissions.row, empty)
    return SparseMatrix(
        np.insert(emissions.row, at, empty),
        np.insert(emissions.column, at, 0),
        np.insert(emissions.probability, at, 1.0),
    )
