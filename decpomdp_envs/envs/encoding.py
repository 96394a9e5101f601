"""How observations and states reach a learner: as bare indices, or as vectors of blocks."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from decpomdp_envs import limits
from decpomdp_envs.sparse import Ints

Vectors = NDArray[np.float32]


class IndexEncoder:
    """Gives the bare index."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.width = 2  # an int64, in units of float32

    def space(self) -> spaces.Space[Any]:
        """A new space of what `encode` returns."""
        return spaces.Discrete(self.count)

    def encode(self, index: int, stage: int, last_action: int | None) -> Any:
        """The index as an `np.int64`."""
        return np.int64(index)

    def encode_many(self, indices: Ints, stage: int, last_actions: Ints | None) -> Ints:
        """A copy of the indices."""
        return indices.copy()


class VectorEncoder:
    """Gives a float32 vector of blocks: the index, the stage, and the last action.

    Args:
        count: The size of the first block.
        horizon: The number of decisions. An endless horizon has no stage block.
        stage: "one-hot", "fraction" or None.
        actions: The size of the last block, which may be 0.
    """

    def __init__(self, count: int, horizon: int | float, stage: str | None, actions: int) -> None:
        self.count, self._horizon, self._has_action = count, horizon, actions > 0
        self._stage = None if horizon == math.inf else stage
        stage_width = int(horizon) + 1 if self._stage == "one-hot" else int(bool(self._stage))
        self._action_offset = count + stage_width
        self.width = self._action_offset + actions
        limits.require_memory(
            64 * self.width, "a one-hot stage at this horizon", 'use stage="fraction" or None'
        )

    def space(self) -> spaces.Space[Any]:
        """A new space of what `encode` returns."""
        return spaces.Box(0.0, 1.0, (self.width,), np.float32)

    def encode(self, index: int, stage: int, last_action: int | None) -> Vectors:
        """A new vector. Its last block is all zeros before the first action."""
        vector = np.zeros(self.width, np.float32)
        vector[index] = 1.0
        if self._stage == "one-hot":
            vector[self.count + stage] = 1.0
        elif self._stage:
            vector[self.count] = stage / self._horizon
        if self._has_action and last_action is not None:
            vector[self._action_offset + last_action] = 1.0
        return vector

    def encode_many(self, indices: Ints, stage: int, last_actions: Ints | None) -> Vectors:
        """One vector a row, for many episodes at the same stage."""
        shared = self.encode(0, stage, None)
        shared[0] = 0.0
        vectors, rows = np.tile(shared, (indices.size, 1)), np.arange(indices.size)
        vectors[rows, indices] = 1.0
        if self._has_action and last_actions is not None:
            vectors[rows, self._action_offset + last_actions] = 1.0
        return vectors
