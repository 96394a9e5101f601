"""Giving numbers to the states and observations that rules or a simulator produce."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError, TooLargeError, is_whole
from decpomdp_envs.model.names import CountOrNames, count_of, counts_by_agent, is_list, names_of
from decpomdp_envs.sparse import Ints

_REMEDY = "bound whatever keeps growing, such as a counter, a queue or a history"


def values_of(given: Any) -> list[Any]:
    """The values that a count or a list stands for."""
    return list(range(given) if is_whole(given) else given)


class Numbering(dict[Any, int]):
    """Numbers values in the order given, or else in the order in which they are looked up."""

    def __init__(self, given: Any, what: str, limit: int) -> None:
        self.what = what
        self.fixed = given is not None
        self.ordered: list[Any] = []
        self._names: list[str] = []
        self._characters = 0
        if self.fixed:
            limits.require_at_most(count_of(given, what), limit, what)
            self._names = list(names_of(given, f"the {what}"))
            self.ordered = values_of(given)
        try:
            super().__init__({value: index for index, value in enumerate(self.ordered)})
        except TypeError as error:
            raise ModelError(f"the {what} must be hashable: use tuples, not lists") from error
        if len(self) < len(self.ordered):
            raise ModelError(f"two of the {what} are equal, as 1 and 1.0 are; list each once")

    def __missing__(self, value: Hashable) -> int:
        if self.fixed:
            raise ModelError(f"{value!r} is not among the listed {self.what}; add it to the list")
        if len(self) >= limits.MAX_DISCOVERED:
            raise TooLargeError(
                f"more than {limits.MAX_DISCOVERED:,} {self.what} can be reached, which is the "
                f"limit unless they are listed in advance; {_REMEDY}, or describe a "
                "large team with FactoredBuilder"
            )
        self._names.append(self._name(value))
        self[value] = index = len(self)
        self.ordered.append(value)
        return index

    def names(self) -> list[str]:
        """Names by `str`, or by `repr` where that is needed to tell 1 from "1"."""
        distinct = len(set(self._names)) == len(self._names)
        return self._names if distinct else [repr(value) for value in self.ordered]

    def _name(self, value: Hashable) -> str:
        """Values that grow, such as histories, would fill the memory long before the count."""
        try:
            name = str(value)
        except (RecursionError, ValueError) as error:
            raise TooLargeError(
                f"one of the {self.what} is too large to name; {_REMEDY}"
            ) from error
        self._characters += len(name)
        if self._characters > limits.MAX_NAME_CHARACTERS:
            raise TooLargeError(
                f"the names of the {self.what} that can be reached pass the limit of "
                f"{limits.MAX_NAME_CHARACTERS:,} characters in all; {_REMEDY}"
            )
        return name


class JointNumbering(dict[Any, int]):
    """Numbers tuples of observations as they are met, and each agent's own observations."""

    def __init__(self, given: Sequence[CountOrNames] | None, agents: int) -> None:
        if given is not None and len(counts_by_agent(given, "observations")) != agents:
            raise ModelError(f"observations must have one list for each of the {agents} agents")
        self.by_agent = [
            Numbering(listed, f"observations of agent {agent}", limits.MAX_OBSERVATIONS)
            for agent, listed in enumerate([None] * agents if given is None else given)
        ]
        self.indices: list[list[int]] = []  # for each tuple, the number of each agent's observation

    def number(self, observations: Any) -> int:
        """The number of a tuple or a list of observations."""
        if type(observations) is not tuple and is_list(observations):
            observations = tuple(observations)
        return self[observations]

    def __missing__(self, observations: Any) -> int:
        if not isinstance(observations, tuple) or len(observations) != len(self.by_agent):
            raise ModelError(
                f"the observations must be a tuple with one for each of the {len(self.by_agent)} "
                f"agents; got {observations!r}"
            )
        self.indices.append(
            [numbers[value] for numbers, value in zip(self.by_agent, observations, strict=True)]
        )
        self[observations] = index = len(self)
        return index

    def joint(self, numbers: Sequence[int]) -> Ints:
        """The joint observation that each number stands for, once all have been met."""
        counts = [len(numbering) for numbering in self.by_agent]
        limits.require_at_most(
            math.prod(counts), limits.MAX_JOINT_OBSERVATIONS, "joint observations"
        )
        joint = np.ravel_multi_index(tuple(np.array(self.indices).T), counts)
        return np.asarray(joint)[np.asarray(numbers, dtype=np.int64)]
