"""How observations and states reach a learner: as bare indices, or as vectors of blocks."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from decpomdp_envs import limits
from decpomdp_envs.sparse import Ints

Vectors = NDArray[np.float32]

_FEW_VALUES = 16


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

    def encode_many(self, indices: Ints, stage: int | Ints, last_actions: Ints | None) -> Ints:
        """A copy of the indices."""
        return indices.astype(np.int64)


class VectorEncoder:
    """Gives a float32 vector of blocks: the index, the stage, and the last action.

    Args:
        count: The size of the first block.
        horizon: The number of decisions. An infinite horizon has no stage block.
        stage: "one-hot", "fraction" or None.
        actions: The size of the last block, which may be 0.
    """

    def __init__(self, count: int, horizon: int | float, stage: str | None, actions: int) -> None:
        self.count = count
        self._horizon = horizon
        self._has_action = actions > 0
        self.stage = None if horizon == math.inf else stage
        stage_width = 0 if self.stage is None else 1
        if self.stage == "one-hot":
            stage_width = int(horizon) + 1
        self.action_offset = count + stage_width
        self.width = self.action_offset + actions
        limits.require_memory(
            128 * self.width, "a one-hot stage at this horizon", 'use stage="fraction" or None'
        )

    def space(self) -> spaces.Space[Any]:
        """A new space of what `encode` returns."""
        return spaces.Box(0.0, 1.0, (self.width,), np.float32)

    def encode(self, index: int, stage: int, last_action: int | None) -> Vectors:
        """A new vector. Its last block is all zeros before the first action."""
        vector = np.zeros(self.width, np.float32)
        vector[index] = 1.0
        if self.stage == "one-hot":
            vector[self.count + stage] = 1.0
        elif self.stage:
            vector[self.count] = stage / self._horizon
        if self._has_action and last_action is not None:
            vector[self.action_offset + last_action] = 1.0
        return vector

    def encode_many(self, indices: Ints, stage: int | Ints, last_actions: Ints | None) -> Vectors:
        """A row for each of many episodes, which may be at one stage or at different ones.

        `indices` is `[episodes]`, or `[ones, episodes]` for several ones in the first block.
        """
        count = indices.shape[-1]
        if isinstance(stage, np.ndarray):
            return self._at_different_stages(indices, np.resize(stage, count), last_actions)
        if indices.ndim == 1 and self.count <= _FEW_VALUES:  # copying whole vectors is quicker
            vectors = (self._ones + self._stage_block(stage)).take(indices, 0)
        else:
            vectors = np.tile(self._stage_block(stage), (count, 1))
            vectors[np.arange(count), indices] = 1.0
        if self._has_action and last_actions is not None:
            vectors[np.arange(count), self.action_offset + last_actions] = 1.0
        return vectors

    def _at_different_stages(
        self, indices: Ints, stages: Ints, last_actions: Ints | None
    ) -> Vectors:
        vectors = np.zeros((stages.size, self.width), np.float32)
        rows = np.arange(stages.size)
        vectors[rows, indices] = 1.0
        if self.stage == "one-hot":
            vectors[rows, self.count + stages] = 1.0
        elif self.stage:
            vectors[:, self.count] = stages / self._horizon
        if self._has_action and last_actions is not None:
            vectors[rows, self.action_offset + last_actions] = stages > 0
        return vectors

    @cached_property
    def _ones(self) -> Vectors:
        return np.eye(self.count, self.width, dtype=np.float32)

    def _stage_block(self, stage: int) -> Vectors:
        vector = self.encode(0, stage, None)
        vector[0] = 0.0
        return vector


Encoder = IndexEncoder | VectorEncoder


class TeamEncoder:
    """Encodes all agents' observations, with one call for the agents that share an encoder."""

    def __init__(self, encoders: Sequence[Encoder]) -> None:
        members: dict[Encoder, list[int]] = {}
        for agent, encoder in enumerate(encoders):
            members.setdefault(encoder, []).append(agent)
        self._groups: list[tuple[Encoder, Any]] = [
            (encoder, np.array(agents) if len(members) > 1 else slice(None))
            for encoder, agents in members.items()
        ]
        self._places = np.argsort(np.concatenate(list(members.values()))).tolist()

    def encode(self, observations: Ints, stage: int | Ints, last_actions: Ints | None) -> list[Any]:
        """Each agent's encoding. Both arrays are `[agents]`, or `[agents, episodes]`."""
        by_agent: list[Any] = []
        for encoder, members in self._groups:
            indices = observations[members]
            actions = None if last_actions is None else last_actions[members].ravel()
            encoded = encoder.encode_many(indices.ravel(), stage, actions)
            by_agent.extend(encoded.reshape(indices.shape + encoded.shape[1:]))
        return by_agent if len(self._groups) == 1 else [by_agent[place] for place in self._places]
