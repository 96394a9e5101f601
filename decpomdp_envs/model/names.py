"""The names of states, actions and observations."""

import ast
import contextlib
import functools
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from decpomdp_envs.errors import ModelError, is_whole

Names = tuple[str, ...]
CountOrNames = int | Sequence[Hashable]

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,99}")


def numerals(count: int) -> Names:
    """The names of things that were given as a count: "0", "1" and so on."""
    return tuple(map(str, range(count)))


def agent_names(count: int) -> list[str]:
    """The names that environments and policies know the agents by."""
    return [f"agent_{index}" for index in range(count)]


def is_unnamed(names: Names) -> bool:
    """Whether `names` says no more than a count would."""
    return all(name == str(index) for index, name in enumerate(names))


def start_name(observations: Names) -> str:
    """The name of the extra first observation: `start`, with `_` added while that is taken."""
    name = "start"
    while name in observations:
        name += "_"
    return name


@functools.lru_cache(maxsize=2**16)
def value_of(name: str) -> Any:
    """The whole number or the tuple that a name spells, or else the name itself."""
    if _WHOLE_NUMBER.fullmatch(name):
        return int(name)
    if name.startswith("(") and name.endswith(")"):
        with contextlib.suppress(ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
            hash(value := ast.literal_eval(name))
            return value if isinstance(value, tuple) else (value,)
    return name


class NameIndex:
    """Finds names, each by its text or by the value that it spells."""

    def __init__(self, names: Names) -> None:
        self._places = {value_of(name): place for place, name in enumerate(names)}
        self._places |= {name: place for place, name in enumerate(names)}

    def find(self, given: object) -> int | None:
        """The place of the name, or None if there is none such."""
        with contextlib.suppress(TypeError):
            return self._places.get(str(given), self._places.get(given))
        return None


def declared_agents(names: Iterable[object]) -> Names | None:
    """Agents' names as text, or None if they say no more than their numbers, or one repeats."""
    texts = tuple(map(str, names))
    is_plain = is_unnamed(texts) or list(texts) == agent_names(len(texts))
    return None if is_plain or len(set(texts)) < len(texts) else texts


def is_list(value: object) -> bool:
    """Whether `value` is an ordered collection other than text."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes | Mapping)


def count_of(given: Any, what: str) -> int:
    """How many things a count or a list of names stands for."""
    count = int(given) if is_whole(given) else len(given) if is_list(given) else 0
    if count < 1:
        raise ModelError(f"{what} must be a count from 1 up, or a list of names; got {given!r}")
    return count


def counts_by_agent(given: Any, what: str) -> tuple[int, ...]:
    """The count for each agent, from a list that gives each a count or a list of names."""
    if not is_list(given) or len(given) == 0 or any(isinstance(item, str) for item in given):
        raise ModelError(
            f"{what} must be a list with a count or a list of names for each agent, "
            f"such as [2, 3] or [['a', 'b'], ['a', 'b']]; got {given!r}"
        )
    return tuple(count_of(item, f"the {what} of agent {i}") for i, item in enumerate(given))


def names_of(given: Any, what: str) -> Names:
    """The distinct names that a count, or a list of any values, stands for."""
    count = count_of(given, what)
    if is_whole(given):
        return numerals(count)
    names = tuple(str(value) for value in given)
    if len(set(names)) < count:
        repeated = Counter(names).most_common(1)[0][0]
        raise ModelError(f"{what} have the name {repeated!r} twice; give each its own name")
    return names


def joint_name(index: int, names: Iterable[Names]) -> str:
    """A joint action or joint observation as its agents' names, for messages."""
    parts = []
    for own in reversed(list(names)):
        index, item = divmod(index, len(own))
        parts.append(own[item])
    return " ".join(reversed(parts))
