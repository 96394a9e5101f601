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
_MEETINGS = 14  # expected among the walks if the limit is kept; none has a chance of 1e-6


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
        """Walk ahead at random. If different walks never meet, there are too many memories."""
        shape, rng, most = self._shape, np.random.default_rng(0), self._max_memory
        starts = [content for stage, _, content in self._waiting if stage == first]
        depth = math.ceil(math.log(3 * most / len(starts), max(shape.observations, 2)))
        depth = depth if shape.loops else min(depth, shape.stages - 1 - first)
        if (paths := len(starts) * shape.observations**depth) < 1.5 * most:
            return
        reached: dict[tuple[int, ...], Memory] = {
            (k,): Memory(None, own) for k, own in enumerate(starts)
        }
        answers, ends = dict[tuple[int, ...], Answer](), dict[Hashable, tuple[int, ...]]()
        for _ in range(math.ceil(math.sqrt(2 * _MEETINGS / (1 / most - 1 / paths)))):
            path: tuple[int, ...] = (int(rng.integers(len(starts))),)
            for stage in range(first, first + depth):
                seen = int(rng.integers(shape.observations))
                if (asked := (*path, seen)) not in answers:
                    answers[asked] = self._ask(stage % shape.stages, seen, reached[path].content)
                path = (*asked, int(rng.integers(len(answers[asked]))))
                reached[path] = answers[asked][path[-1]][2]
            if ends.setdefault(reached[path].key, path) != path:
                return
        raise TooManyMemories((first + depth) % shape.stages)
