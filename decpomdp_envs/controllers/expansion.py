"""Finding an agent's memory states, by asking a function about all that it may observe."""

import math
from collections import deque
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.minimising import Choice, Layer, minimal_rules

MAX_MEMORY = 20_000

_PROBED_FROM = 64  # memories at one stage
_WALKS = 7  # times the root of the limit; within the limit, about 25 would repeat an earlier one
_FEW_REPEATS = 3  # that has a chance below one in a million


class Memory(NamedTuple):
    """What an agent keeps. Memories with equal keys are one."""

    key: Hashable
    content: Any


Answer = list[tuple[int, float, Memory]]  # actions, each with its probability and what follows
Ask = Callable[[int, int, Any], Answer]  # of a stage, an observation and a memory's content


class TooManyMemories(Exception):
    """An agent has more than the limit at this stage."""

    def __init__(self, stage: int) -> None:
        self.stage = stage


class Shape(NamedTuple):
    """The sizes of one agent's rules."""

    stages: int
    loops: bool
    observations: int  # without `start`, whose index this is
    has_first_observation: bool
    actions: int


class Expansion:
    """Asks about each memory that can occur, once for each stage and observation."""

    def __init__(self, ask: Ask, first: Memory, shape: Shape, max_memory: int) -> None:
        self._ask, self._shape, self._max_memory = ask, shape, max_memory
        self._numbers: list[dict[Hashable, int]] = [{} for _ in range(shape.stages)]
        self._layers: list[Layer] = [[] for _ in range(shape.stages)]
        self._waiting = deque[tuple[int, int, Any]]()
        self._first, self._is_probed = first, False

    @property
    def memory(self) -> int:
        """The most memories that were met at one stage, before those that act alike were merged."""
        return max(map(len, self._layers))

    def rules(self) -> AgentRules:
        """The rules, with as few memory states as behave the same."""
        shape, start = self._shape, self._shape.observations
        opening = []
        if shape.has_first_observation:
            self._number(0, self._first)
        else:  # the first memory needs a node of its own only if it recurs
            opening = self._choices(0, start, self._first.content)
        while self._waiting:
            stage, number, content = self._waiting.popleft()
            node = [self._choices(stage, seen, content) for seen in range(start)]
            self._layers[stage][number] = [*node, node[0]]
        if opening:
            self._layers[0] = self._layers[0] or [[opening] * (start + 1)]
            self._layers[0][0][start] = opening
        return minimal_rules(self._layers, shape.actions, loops=shape.loops)

    def _choices(self, stage: int, seen: int, content: Any) -> list[Choice]:
        answer, following = self._ask(stage, seen, content), (stage + 1) % self._shape.stages
        if not (following or self._shape.loops):
            return [(action, chance, 0) for action, chance, _ in answer]
        return [(action, chance, self._number(following, own)) for action, chance, own in answer]

    def _number(self, stage: int, memory: Memory) -> int:
        layer = self._layers[stage]
        if (number := self._numbers[stage].setdefault(memory.key, len(layer))) == len(layer):
            layer.append([])
            self._waiting.append((stage, number, memory.content))
            if len(layer) > self._max_memory:
                raise TooManyMemories(stage)
            if len(layer) == _PROBED_FROM and not self._is_probed:
                self._is_probed = True
                self._foresee_refusal(stage)
        return number

    def _foresee_refusal(self, first: int) -> None:
        """Walk ahead at random. If walks hardly ever meet, there are far too many memories."""
        shape, rng = self._shape, np.random.default_rng(0)
        starts = [content for stage, _, content in self._waiting if stage == first]
        depth = math.ceil(math.log(50 * self._max_memory / len(starts), max(shape.observations, 2)))
        depth = depth if shape.loops else min(depth, shape.stages - 1 - first)
        if len(starts) * (shape.observations * shape.actions) ** depth <= self._max_memory:
            return
        met: set[Hashable] = set()
        for walk in range(1, math.ceil(_WALKS * math.sqrt(self._max_memory)) + 1):
            memory = Memory(None, starts[rng.integers(len(starts))])
            for stage in range(first, first + depth):
                seen = int(rng.integers(shape.observations))
                answer = self._ask(stage % shape.stages, seen, memory.content)
                memory = answer[rng.integers(len(answer))][2]
            met.add(memory.key)
            if walk - len(met) > _FEW_REPEATS:
                return
        raise TooManyMemories((first + depth) % shape.stages)
