"""One agent's decision rules for every stage, stored sparsely."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from decpomdp_envs import limits
from decpomdp_envs.errors import ControllerError
from decpomdp_envs.model.masks import stand_ins
from decpomdp_envs.sparse import (
    Bools,
    Floats,
    Ints,
    entry_rows,
    frozen,
    gather_rows,
    merge_equal,
    rescale_rows,
    row_starts,
)

SUM_TOLERANCE = 1e-5  # admits a float32 softmax
_AXES = "stage, observation (with one more for `start`), memory, action, next memory"


@dataclasses.dataclass(frozen=True, eq=False)
class AgentRules:
    """For each stage, observation and memory, a distribution over action and next memory.

    Row `(stage * (observations + 1) + observation) * memory + z` holds the entries from
    `row_start[row]` to `row_start[row + 1]`. It is sorted, has no zeros, and sums to 1.
    """

    stages: int
    observations: int  # without `start`, whose index this is
    memory: int
    actions: int
    row_start: Ints  # [rows + 1]
    action: Ints  # [entries]
    next_memory: Ints  # [entries]
    probability: Floats  # [entries]

    @classmethod
    def from_entries(
        cls,
        shape: tuple[int, int, int, int],
        rows: ArrayLike,
        action: ArrayLike,
        next_memory: ArrayLike,
        probability: ArrayLike,
    ) -> AgentRules:
        """Validate entries in any order. `shape` is `(stages, observations, memory, actions)`."""
        stages, observations, memory, actions = map(int, shape)
        grid = (stages, observations + 1, memory)
        count = stages * (observations + 1) * memory
        rows, action, next_memory = (
            np.ravel(column).astype(np.int64) for column in (rows, action, next_memory)
        )
        weights = np.ravel(probability).astype(float)

        def place(row: Any) -> str:
            return "stage {}, observation {}, memory {}".format(*np.unravel_index(row, grid))

        ranges = ((action, actions, "action"), (next_memory, memory, "next memory"))
        for column, size, what in ranges:
            invalid = np.flatnonzero((column < 0) | (column >= size))
            if invalid.size:
                raise ControllerError(
                    f"{place(rows[invalid[0]])} has the {what} {column[invalid[0]]}; "
                    f"it must be from 0 to {size - 1}"
                )
        invalid = np.flatnonzero(~((weights >= 0) & (weights <= 1 + SUM_TOLERANCE)))
        if invalid.size:
            raise ControllerError(
                f"{place(rows[invalid[0]])} has the probability {weights[invalid[0]]:g}; "
                "probabilities must be from 0 to 1"
            )
        (rows, action, next_memory), weights = merge_equal([rows, action, next_memory], weights)
        sums = np.bincount(rows, weights, minlength=count).astype(float)
        wrong = np.flatnonzero(np.abs(sums - 1) > SUM_TOLERANCE)
        if wrong.size:
            raise ControllerError(
                f"{place(wrong[0])} has probabilities that sum to {sums[wrong[0]]:.6g}; every row "
                "must sum to 1 over action and next memory, even one that is never reached"
            )
        starts = row_starts(rows, count)
        is_certain = (np.diff(starts) == 1)[rows]  # merged entries may sum to 1 but for rounding
        return cls(
            stages,
            observations,
            memory,
            actions,
            frozen(starts, np.int64),
            frozen(action, np.int64),
            frozen(next_memory, np.int64),
            frozen(np.where(is_certain, 1.0, rescale_rows(rows, weights, sums)), np.float64),
        )

    @classmethod
    def from_choices(cls, action: Ints, next_memory: Ints, actions: int) -> AgentRules:
        """Deterministic rules, from two arrays of shape `[stage, observation, memory]`."""
        stages, observations_with_start, memory = action.shape
        shape = (stages, observations_with_start - 1, memory, actions)
        rows = np.arange(action.size)
        return cls.from_entries(shape, rows, action, next_memory, np.ones(action.size))

    @classmethod
    def from_table(cls, given: ArrayLike) -> AgentRules:
        """Validate a dense table of probabilities."""
        try:
            table = np.asarray(given)
        except ValueError as error:
            raise ControllerError("the table has rows of unequal length") from error
        if table.dtype.kind not in "biuf":
            raise ControllerError(f"the table must hold real numbers; got dtype {table.dtype}")
        shape = table.shape
        if table.ndim != 5 or table.size == 0 or shape[1] < 2 or shape[2] != shape[4]:
            raise ControllerError(
                f"the table has shape {shape}; it needs 5 axes, none empty and the two for "
                f"memory equal: {_AXES}"
            )
        flat = table.reshape(-1, shape[3], shape[4])
        cells = np.nonzero(flat)
        sizes = (shape[0], shape[1] - 1, shape[2], shape[3])
        return cls.from_entries(sizes, cells[0], cells[1], cells[2], flat[cells])

    @property
    def deterministic(self) -> bool:
        """Whether every row has one entry."""
        return self.action.size == self.row_start.size - 1

    def row(self, stage: Any, observation: Any, memory: Any) -> Any:
        """The row of a stage, observation and memory, each an index or an array of them."""
        if type(observation) is np.ndarray:  # a simulator's may be too narrow for a row's number
            observation = observation.astype(np.int64, copy=False)
        return (stage * (self.observations + 1) + observation) * self.memory + memory

    def restaged(self, stages: Sequence[int]) -> AgentRules:
        """Rules whose stages are the listed ones of these."""
        rows_per_stage = self.row(1, 0, 0)
        wanted = np.add.outer(np.array(stages) * rows_per_stage, np.arange(rows_per_stage))
        return self._with_rows(wanted.ravel(), len(stages), self.memory)

    def with_memory(self, memory: int) -> AgentRules:
        """The same behaviour with more memory states. The new ones copy state 0."""
        if memory == self.memory:
            return self
        states = np.where(np.arange(memory) < self.memory, np.arange(memory), 0)
        wanted = np.add.outer(np.arange(0, self.row_start.size - 1, self.memory), states)
        return self._with_rows(wanted.ravel(), self.stages, memory)

    def trimmed(self) -> AgentRules:
        """The same behaviour without the last memory states, if no rule leads to them."""
        memory = int(self.next_memory.max()) + 1
        if memory == self.memory:
            return self
        wanted = np.add.outer(np.arange(0, self.row_start.size - 1, self.memory), np.arange(memory))
        return self._with_rows(wanted.ravel(), self.stages, memory)

    def observing(self, treated_as: Ints) -> AgentRules:
        """Rules for other observations, with `start` last. Each is treated as one of these."""
        grid = np.ix_(np.arange(self.stages), treated_as, np.arange(self.memory))
        return self._with_rows(self.row(*grid).ravel(), self.stages, self.memory)

    def entry_observations(self) -> Ints:
        """The observation of each entry's row."""
        return entry_rows(self.row_start) // self.memory % (self.observations + 1)

    def with_actions(self, action: Ints) -> AgentRules:
        """These rules with another action in each entry."""
        shape = (self.stages, self.observations, self.memory, self.actions)
        rows = entry_rows(self.row_start)
        return self.from_entries(shape, rows, action, self.next_memory, self.probability)

    def within(self, mask: Bools) -> AgentRules:
        """These rules with each forbidden action replaced by the first allowed one."""
        return self.with_actions(stand_ins(mask)[self.entry_observations(), self.action])

    def likeliest(self) -> AgentRules:
        """Deterministic rules, with the likeliest choice of each row."""
        if self.deterministic:
            return self
        order = np.lexsort((-self.probability, entry_rows(self.row_start)))
        entries = order[self.row_start[:-1]].reshape(self.stages, -1, self.memory)
        return self.from_choices(self.action[entries], self.next_memory[entries], self.actions)

    def key(self) -> tuple[object, ...]:
        """A hashable that is equal for equal rules."""
        arrays = (self.row_start, self.action, self.next_memory, self.probability)
        sizes = (self.stages, self.observations, self.memory, self.actions)
        return (*sizes, *(array.tobytes() for array in arrays))

    def _with_rows(self, wanted: Ints, stages: int, memory: int) -> AgentRules:
        rows, entries = gather_rows(self.row_start, wanted)
        columns = (column[entries] for column in (self.action, self.next_memory, self.probability))
        shape = (stages, wanted.size // (stages * memory) - 1, memory, self.actions)
        return self.from_entries(shape, rows, *columns)

    def table(self) -> Floats:
        """The dense, read-only table `[stage, observation, memory, action, next memory]`."""
        rows = self.row_start.size - 1
        limits.require_memory(
            8 * rows * self.actions * self.memory,
            f"a dense table for {self.memory:,} memory states",
            "evaluate, save or run the controller as it is, without reading `tables`",
        )
        table = np.zeros(
            (self.stages, self.observations + 1, self.memory, self.actions, self.memory)
        )
        flat = table.reshape(rows, self.actions, self.memory)
        flat[entry_rows(self.row_start), self.action, self.next_memory] = self.probability
        table.flags.writeable = False
        return table

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AgentRules) and all(
            np.array_equal(getattr(self, field.name), getattr(other, field.name))
            for field in dataclasses.fields(self)
        )


def mapped(
    function: Callable[[AgentRules], AgentRules], team: Sequence[AgentRules]
) -> list[AgentRules]:
    """Apply `function` to each agent's rules. It is called once for agents that share them."""
    distinct = {id(rules): rules for rules in team}
    results = {key: function(rules) for key, rules in distinct.items()}
    return [results[id(rules)] for rules in team]
