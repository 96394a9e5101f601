"""The header of a model file: the sizes and names, the discount and the start."""

from typing import NamedTuple

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError, suggestion
from decpomdp_envs.formats import numbers
from decpomdp_envs.formats.selectors import Axis
from decpomdp_envs.formats.statements import (
    LineError,
    Statement,
    WordError,
    foreign_comment,
    reading,
    shown,
)
from decpomdp_envs.model.names import CountOrNames, Names, count_of, names_of
from decpomdp_envs.model.tabular.parts import checked_names
from decpomdp_envs.model.tabular.tables import distributions
from decpomdp_envs.sparse import Floats


class Spaces(NamedTuple):
    """The names of a model's states, and of each agent's actions and observations."""

    states: Names
    actions: tuple[Names, ...]
    observations: tuple[Names, ...]


class Header:
    """Gathers header statements in any order, and reads each when it is asked for."""

    def __init__(self) -> None:
        self._statements: dict[str, Statement] = {}

    def add(self, statement: Statement) -> None:
        """Keep a statement, refusing a repeated one."""
        line, keyword, body = statement
        name = keyword.split()[0]
        if name in self._statements:
            first, _, _ = self._statements[name]
            raise LineError(f"line {line}: {name!r} was already given on line {first}; keep one")
        if other := foreign_comment(statement):
            raise other
        with reading(statement):
            if ":" in body:
                raise ModelError(f"{name!r} takes one colon, and no name may hold one")
            if not body.strip():
                raise ModelError(f"nothing follows '{name}:'; give its value")
        self._statements[name] = statement

    @property
    def is_cassandra(self) -> bool:
        """Whether the file is in the single-agent `.pomdp` format."""
        return "agents" not in self._statements

    def spaces(self) -> Spaces:
        """The names, once their counts are known to be within the limits."""
        agents = 1
        if not self.is_cassandra:
            with reading(self._statements["agents"]) as body:
                agents = count_of(_count_or_names(body, "agents", limits.MAX_AGENTS), "agents")
        with reading(self._required("states")) as body:
            states = _count_or_names(body, "states", limits.MAX_STATES)
        actions = self._by_agent("actions", agents, limits.MAX_JOINT_ACTIONS)
        observations = self._by_agent("observations", agents, limits.MAX_OBSERVATIONS)
        return Spaces(*checked_names(states, actions, observations))

    def agents(self) -> list[str]:
        """The agents' names, if the file gives any."""
        if self.is_cassandra:
            return []
        _, _, body = self._statements["agents"]
        declared = _count_or_names(body, "agents", limits.MAX_AGENTS)
        return [] if isinstance(declared, int) else list(map(str, declared))

    def discount(self) -> float:
        """The discount."""
        with reading(self._required("discount")) as body:
            return numbers.number(body.strip(), numbers.DISCOUNT)

    def reward_sign(self) -> int:
        """1 if the file's values are rewards, and -1 if they are costs."""
        signs = {"reward": 1, "cost": -1}
        with reading(self._statements.get("values", (0, "values", "reward"))) as body:
            word = body.strip()
            if word not in signs:
                hint = suggestion(word, signs)
                raise ModelError(f"values must be reward or cost, not {shown(word)}{hint}")
            return signs[word]

    def start(self, states: Axis) -> Floats:
        """The probability of each first state: uniform if the file does not say."""
        statement = self._statements.get("start", (0, "start include", "*"))
        _, keyword, _ = statement
        with reading(statement) as body:
            words = body.split(None, limits.MAX_STATES)
            if keyword == "start":
                is_state = len(words) == 1 and states.find(words[0]) is not None
                if words == ["uniform"] and not is_state:
                    words = ["*"]
                elif not is_state and _is_vector(words, states):
                    return _start_vector(body, states.size)
            chosen = np.full(states.size, "*" in words)
            chosen[[states.index(word) for word in words if word != "*"]] = True
            if keyword.endswith("exclude"):
                chosen = ~chosen
            if not chosen.any():
                raise ModelError("start excludes every state; leave at least one")
            return chosen / chosen.sum()

    def _required(self, name: str) -> Statement:
        if not self._statements:
            raise ModelError("the file has no header; it is empty, or is not a model file")
        if name not in self._statements:
            raise ModelError(f"the header has no '{name}:' line; add one before the first entry")
        return self._statements[name]

    def _by_agent(self, what: str, agents: int, limit: int) -> list[CountOrNames]:
        with reading(self._required(what)) as body:
            if agents == 1:
                self._refuse_a_team_without_agents(body, what)
                return [_count_or_names(body, what, limit)]
            lines: list[str] = []
            rest = body.strip()
            while rest and len(lines) <= agents:
                line, _, rest = rest.partition("\n")
                lines.append(line)
                rest = rest.lstrip()
            if len(lines) != agents:
                found = "more" if len(lines) > agents else len(lines)
                raise ModelError(
                    f"{what} needs one line for each of the {agents} agents, and has {found}"
                )
            return [_count_or_names(line, what, limit) for line in lines]

    def _refuse_a_team_without_agents(self, body: str, what: str) -> None:
        lines = [line.strip() for line in body.strip().split("\n", 2)[:2]]
        if len(lines) == 2 and lines[0] == lines[1]:
            raise ModelError(
                f"the {what} of several agents are listed; say how many, as 'agents: 2'"
            )


def _count_or_names(text: str, what: str, limit: int) -> CountOrNames:
    words = text.split(None, limit)
    limits.require_at_most(len(words), limit, f"or more {what}")
    if len(words) == 1 and numbers.is_number(words[0]):
        count = numbers.whole(words[0])
        if not count:
            raise ModelError(
                f"the number of {what} must be a whole number from 1 up; got {shown(words[0])}"
            )
        limits.require_at_most(count, limit, what)
        return count
    for word in words:
        if word == "*" or word.endswith((",", ";")) or (len(words) == 1 and "," in word):
            raise WordError(
                f"{shown(word)} cannot be a name or a count; put only spaces between names", word
            )
    return names_of(words, f"the {what}")


def _is_vector(words: list[str], states: Axis) -> bool:
    """Whether the words after a bare `start:` are probabilities, and not a list of states."""
    if all(map(numbers.is_number, words)):
        return True
    return words[0][0] in "+-.0123456789" and any(states.find(word) is None for word in words)


def _start_vector(body: str, size: int) -> Floats:
    words = body.split(None, 1)
    if len(words) == 1 and size > 1 and numbers.whole(words[0]) is not None:
        raise ModelError(f"start state {words[0]} is out of range; use 0 to {size - 1}")
    given = numbers.nonzeros(body, numbers.PROBABILITY)
    if given.length != size:
        raise ModelError(
            f"start has {given.length} numbers for {size} states; give one for each state, "
            "or list states after 'start include:'"
        )
    vector = np.bincount(given.positions, given.values, size).astype(float)
    distributions(np.zeros(size, dtype=int), vector, 1, lambda _: "start")
    return vector
