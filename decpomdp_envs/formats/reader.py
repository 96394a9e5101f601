"""Reading `.dpomdp` and `.pomdp` text."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from decpomdp_envs.errors import ModelError
from decpomdp_envs.formats import annotation
from decpomdp_envs.formats.cells import CellTable
from decpomdp_envs.formats.entries import TableReader
from decpomdp_envs.formats.header import Header, Spaces
from decpomdp_envs.formats.selectors import Axis, axes_by_agent
from decpomdp_envs.formats.source import text_blocks
from decpomdp_envs.formats.statements import TABLES, Statement, reading, statements
from decpomdp_envs.model.tabular import matrices
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.tables import Entries

_BATCH = 1024  # statements


def read(data: bytes) -> DecPOMDP:
    """The model that a text file's bytes describe."""
    blocks = text_blocks(data)
    opening = next(blocks, "\n")
    header = Header()
    entries = _read_header(statements(itertools.chain([opening], blocks)), header)
    spaces = header.spaces()
    states = Axis(spaces.states, "state")
    tables = _read_entries(entries, header, spaces, states)
    start = header.start(states)
    discount = header.discount()
    sign = header.reward_sign()
    spaces, samples, agents = annotation.apply(opening, spaces)
    outcomes = _outcomes(tables, spaces, sign)
    parts = Parts(*spaces, outcomes, start, agents=header.agents() or agents)
    return DecPOMDP._from_parts(parts, discount, samples)


def _read_header(stream: Iterator[Statement], header: Header) -> Iterator[Statement]:
    """Give `header` the statements before the first entry, and return the others."""
    for statement in stream:
        _, keyword, _ = statement
        if keyword in TABLES:
            return itertools.chain([statement], stream)
        header.add(statement)
    return stream


def _read_entries(
    stream: Iterator[Statement], header: Header, spaces: Spaces, states: Axis
) -> dict[str, CellTable]:
    action = axes_by_agent(spaces.actions, "action")
    state = [states]
    observation = axes_by_agent(spaces.observations, "observation")
    start = functools.cache(lambda: header.start(states))
    fields = {
        "T": [action, state, state],
        "O": [action, state, observation],
        "R": [action, state, state, observation],
    }
    readers = {name: TableReader(name, fields[name], header.is_cassandra, start) for name in TABLES}
    while batch := list(itertools.islice(stream, _BATCH)):
        done = {
            name
            for name, reader in readers.items()
            if reader.read_at_once([body for _, keyword, body in batch if keyword == name])
        }
        for statement in batch:
            _, keyword, _ = statement
            if keyword in done:
                continue
            with reading(statement) as body:
                if keyword in readers:
                    readers[keyword].read(body)
                elif keyword == "agents" and header.is_cassandra:
                    raise ModelError("'agents' must come before the first entry; move it up")
                elif keyword.startswith("start") and start.cache_info().currsize:
                    raise ModelError("'start' must come before any 'reset'; move it up")
                else:
                    header.add(statement)
    return {name: reader.cells for name, reader in readers.items()}


def _outcomes(tables: dict[str, CellTable], spaces: Spaces, sign: int) -> Entries:
    num_states = len(spaces.states)
    num_observations = math.prod(map(len, spaces.observations))

    def matrix(name: str, width: int) -> matrices.SparseMatrix:
        cells, values = tables.pop(name).nonzeros()
        return matrices.SparseMatrix(*np.divmod(cells, width), values)

    rows, next_state, joint, probability = matrices.multiply(
        matrix("T", num_states), matrix("O", num_observations), spaces.states, spaces.actions
    )
    reward = np.empty(rows.size)
    rewards_at = tables["R"].finder()
    for part in matrices.batches(rows.size):
        moves = rows[part] * num_states + next_state[part]
        reward[part] = sign * rewards_at(moves * num_observations + joint[part]) + 0.0
    return Entries(rows, next_state, joint, probability, reward)
