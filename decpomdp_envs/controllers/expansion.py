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
# Within the limit, this many pairs of walks are expected to meet. That none does then has a
# probability of about exp(-14), which is 1e-6.
_MEETINGS = 14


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


class RulesShape(NamedTuple):
    """The sizes of one agent's rules."""

    stages: int
    loops: bool
    observations: int  # without `start`, whose index this is
    has_first_observation: bool
    actions: int


class Expansion:
    """Asks about each memory that can occur, once for each stage and observation."""

    def __init__(self, ask: Ask, first: Memory, shape: RulesShape, max_memory: int) -> None:
        self._ask = ask
        self._shape = shape
        self._max_memory = max_memory
        self._numbers: list[dict[Hashable, int]] = [{} for _ in range(shape.stages)]
        self._layers: list[Layer] = [[] for _ in range(shape.stages)]
        self._waiting = deque[tuple[int, int, Any]]()
        self._first = first
        self._is_probed = False

    @property
    def memory(self) -> int:
        """The most memories that were met at one stage, before those that act alike were merged."""
        return max(map(len, self._layers))

    def rules(self) -> AgentRules:
        """The rules, with as few memory states as behave the same."""
        shape = self._shape
        start = self._shape.observations
        opening = []
        if shape.has_first_observation:
            self._number(0, self._first)
        else:  # the first memory needs a node of its own only if it recurs
            opening = self._choices(0, start, self._first.content)
        while self._waiting:
            stage, number, content = self._waiting.popleft()
            node = [self._choices(stage, observation, content) for observation in range(start)]
            self._layers[stage][number] = [*node, node[0]]
        if opening:
            self._layers[0] = self._layers[0] or [[opening] * (start + 1)]
            self._layers[0][0][start] = opening
        return minimal_rules(self._layers, shape.actions, loops=shape.loops)

    def _choices(self, stage: int, observation: int, content: Any) -> list[Choice]:
        answer = self._ask(stage, observation, content)
        next_stage = (stage + 1) % self._shape.stages
        if next_stage == 0 and not self._shape.loops:
            return [(action, probability, 0) for action, probability, _ in answer]
        return [
            (action, probability, self._number(next_stage, memory))
            for action, probability, memory in answer
        ]

    def _number(self, stage: int, memory: Memory) -> int:
        """The memory's number at this stage. A new one waits to be asked about."""
        layer = self._layers[stage]
        number = self._numbers[stage].setdefault(memory.key, len(layer))
        if number == len(layer):
            layer.append([])
            self._waiting.append((stage, number, memory.content))
            if len(layer) > self._max_memory:
                raise TooManyMemories(stage)
            if len(layer) == _PROBED_FROM and not self._is_probed:
                self._is_probed = True
                self._foresee_refusal(stage)
        return number

    def _foresee_refusal(self, first: int) -> None:
        """Walk ahead at random. If different walks never meet, there are too many memories.

        This is the birthday problem: with at most `n` memories, some two of a few times `sqrt(n)`
        walks end in the same one. So a refusal costs that many questions, and not `n`.
        """
        shape = self._shape
        rng = np.random.default_rng(0)
        most = self._max_memory
        starts = [content for stage, _, content in self._waiting if stage == first]
        depth = math.ceil(math.log(3 * most / len(starts), max(shape.observations, 2)))
        depth = depth if shape.loops else min(depth, shape.stages - 1 - first)
        paths = len(starts) * shape.observations**depth
        if paths < 1.5 * most:
            return
        # A path is the number of its start, and then an observation and a choice for each step.
        reached: dict[tuple[int, ...], Memory] = {
            (number,): Memory(None, content) for number, content in enumerate(starts)
        }
        answers: dict[tuple[int, ...], Answer] = {}
        first_path_to: dict[Hashable, tuple[int, ...]] = {}
        walks = math.ceil(math.sqrt(2 * _MEETINGS / (1 / most - 1 / paths)))
        for _ in range(walks):
            path: tuple[int, ...] = (int(rng.integers(len(starts))),)
            for stage in range(first, first + depth):
                observation = int(rng.integers(shape.observations))
                asked = (*path, observation)
                if asked not in answers:
                    content = reached[path].content
                    answers[asked] = self._ask(stage % shape.stages, observation, content)
                choice = int(rng.integers(len(answers[asked])))
                path = (*asked, choice)
                _, _, reached[path] = answers[asked][choice]
            if first_path_to.setdefault(reached[path].key, path) != path:
                return
        raise TooManyMemories((first + depth) % shape.stages)
