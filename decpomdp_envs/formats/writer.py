"""Writing `.dpomdp` text in the strict grammar of the MADP toolbox."""

import functools
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError, TooLargeError
from decpomdp_envs.formats import annotation
from decpomdp_envs.model.names import Names, is_unnamed, joint_name, numerals
from decpomdp_envs.model.tabular import matrices
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP
from decpomdp_envs.sparse import entry_rows

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")
_RESERVED = {"agents", "discount", "actions", "observations", "T", "O", "R", "uniform", "identity"}


def write(model: DecPOMDP, file: BinaryIO) -> None:
    """Write `model`, or refuse it if the format cannot hold it."""
    try:
        if any(model._has_first_observations):
            raise ModelError("its agents observe something before their first decision")
        has = {
            "terminal states": model.has_terminal_states,
            "action masks": model.allowed,
            "metrics": model.metrics,
            "a step limit": model.step_limit,
            "states that are not Markov": not model.markov,
        }
        if any(has.values()):
            raise ModelError(f"it has {' and '.join(name for name in has if has[name])}")
        moves, emissions = matrices.separate(model._outcomes, model.states, model.actions)
    except ModelError as error:
        raise ModelError(
            f"a .dpomdp file cannot hold this model: {error}; save it as .npz"
        ) from None
    size = 0
    labels = _Labels(model)
    sections = (
        _header(model),
        _moves(moves, labels),
        _emissions(emissions, labels),
        _rewards(model, labels),
    )
    for section in sections:
        for line in section:
            size += len(line) + 1
            if size > limits.MAX_FILE_BYTES or len(line) >= limits.MAX_LINE_LENGTH - 1:
                raise TooLargeError(
                    "a .dpomdp file of this model would be too large to read back; save it as .npz"
                )
            file.write(f"{line}\n".encode("ascii"))


class _Labels:
    """How entries spell states, joint actions and joint observations."""

    def __init__(self, model: DecPOMDP) -> None:
        self.states = _spelt(model.states)
        # MADP takes a lone word as a joint action or observation only if it is an index.
        spelt = _spelt if model.num_agents > 1 else lambda names: numerals(len(names))
        self.action, self.observation = (
            functools.cache(functools.partial(joint_name, names=tuple(map(spelt, names))))
            for names in (model.actions, model.observations)
        )

    def row(self, row: int) -> str:
        action, state = divmod(row, len(self.states))
        return f"{self.action(action)} : {self.states[state]}"


def _fits_grammar(names: Names) -> bool:
    return _RESERVED.isdisjoint(names) and all(map(_NAME.fullmatch, names))


def _spelt(names: Names) -> Names:
    return names if _fits_grammar(names) else numerals(len(names))


def _declared(names: Names) -> str:
    return " ".join(names) if _fits_grammar(names) else str(len(names))


def _left_out(names: Names) -> Names | None:
    return None if _fits_grammar(names) or is_unnamed(names) else names


def _header(model: DecPOMDP) -> Iterator[str]:
    kept: dict[str, Any] = {"samples": model.samples, "states": _left_out(model.states)}
    kept["agents"] = model._agents
    for kind, names in (("actions", model.actions), ("observations", model.observations)):
        left_out = list(map(_left_out, names))
        kept[kind] = left_out if any(left_out) else None
    if any(kept.values()):
        yield annotation.comment({key: value for key, value in kept.items() if value})
    yield f"agents: {model.num_agents}"
    yield f"discount: {model.discount!r}"
    yield "values: reward"
    yield f"states: {_declared(model.states)}"
    yield "start:"
    yield " ".join(map(repr, model.start.tolist()))
    yield "actions:"
    yield from map(_declared, model.actions)
    yield "observations:"
    yield from map(_declared, model.observations)


def _moves(moves: matrices.SparseMatrix, labels: _Labels) -> Iterator[str]:
    for row, next_state, probability in zip(*moves, strict=True):
        yield f"T: {labels.row(int(row))} : {labels.states[next_state]} : {float(probability)!r}"


def _emissions(emissions: matrices.SparseMatrix, labels: _Labels) -> Iterator[str]:
    for row, joint, probability in zip(*emissions, strict=True):
        observation = labels.observation(int(joint))
        yield f"O: {labels.row(int(row))} : {observation} : {float(probability)!r}"


def _rewards(model: DecPOMDP, labels: _Labels) -> Iterator[str]:
    """The coarsest entries that do not overlap: MADP adds overlapping ones, where we replace."""
    table = model._outcomes
    rows = entry_rows(table.row_start)
    new_row = np.diff(rows, prepend=-1) != 0
    new_move = new_row | (np.diff(table.next_state, prepend=-1) != 0)
    changes = np.diff(table.reward, prepend=0) != 0
    moves = np.cumsum(new_move) - 1
    by_state = (np.bincount(rows, changes & ~new_row) > 0)[rows]
    by_observation = (np.bincount(moves, changes & ~new_move) > 0)[moves]
    written = (new_row | (new_move & by_state) | by_observation) & (table.reward != 0)
    for entry in np.flatnonzero(written):
        state = labels.states[table.next_state[entry]] if by_state[entry] else "*"
        observation = (
            labels.observation(int(table.observation[entry])) if by_observation[entry] else "*"
        )
        reward = float(table.reward[entry])
        yield f"R: {labels.row(int(rows[entry]))} : {state} : {observation} : {reward!r}"
