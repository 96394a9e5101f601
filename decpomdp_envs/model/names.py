"""The names of states, actions and observations."""

import ast
import contextlib
import functools
import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from decpomdp_envs.errors import ModelError, is_whole

Names = tuple[str, ...]
CountOrNames = int | Sequence[Hashable]

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,99}")
_CONSTANTS = {"True": True, "False": False, "None": None}
_NOT_FINITE = {"inf": math.inf, "-inf": -math.inf, "nan": math.nan}
_NOT_A_LITERAL = (ValueError, TypeError, SyntaxError, MemoryError, RecursionError)


class Positions(tuple[str, ...]):
    """Numerals that stand in for names where nobody gave any, as for a controller's bare tables."""


def numerals(count: int) -> Names:
    """The names of things that were given as a count: "0", "1" and so on."""
    return tuple(map(str, range(count)))


def agent_names(count: int) -> list[str]:
    """The names that environments and policies know the agents by."""
    return [f"agent_{index}" for index in range(count)]


def is_unnamed(names: Names) -> bool:
    """Whether `names` says no more than a count would."""
    return all(name == str(index) for index, name in enumerate(names))


def pair_by_position(ours: Names, theirs: Names) -> bool:
    """Whether two lists of equal length correspond item by item.

    They do if they are equal, or if one has no names. The numerals "0", "1" and so on count as
    names beside other numerals, and as no names beside words.
    """
    if ours == theirs or isinstance(ours, Positions):
        return True
    are_numerals = all(map(_WHOLE_NUMBER.fullmatch, (*ours, *theirs)))
    return not are_numerals and (is_unnamed(ours) or is_unnamed(theirs))


def start_name(observations: Names) -> str:
    """The name of the extra first observation: `start`, with `_` added while that is taken."""
    name = "start"
    while name in observations:
        name += "_"
    return name


@functools.lru_cache(maxsize=2**16)
def value_of(name: str) -> Any:
    """The whole number or the tuple that a name spells, or else the name itself.

    The names of derived models are built from it, so reading more would change their digests.
    """
    if _WHOLE_NUMBER.fullmatch(name):
        return int(name)
    if name.startswith("(") and name.endswith(")"):
        with contextlib.suppress(*_NOT_A_LITERAL):
            value = ast.literal_eval(name)
            hash(value)  # which refuses a tuple that holds a list
            return value if isinstance(value, tuple) else (value,)
    return name


@functools.lru_cache(maxsize=64)
def spelled_values(names: Names) -> tuple[Any, ...]:
    """The value that each name spells: a number, a bool, None, text, or a tuple of those.

    Names that would become equal, as "1" and "1.0" would, are read only as far as `value_of` does.
    """
    values = list(map(_spelled, names))
    if not any(isinstance(value, str) and value not in _NOT_FINITE for value in values):
        # Beside other words, "inf" is more likely a word than a float.
        values = [_NOT_FINITE.get(name, value) for name, value in zip(names, values, strict=True)]
    uses = Counter(values)
    return tuple(
        value if uses[value] == 1 else value_of(name)
        for name, value in zip(names, values, strict=True)
    )


def _spelled(name: str) -> Any:
    if name in _CONSTANTS:
        return _CONSTANTS[name]
    if _WHOLE_NUMBER.fullmatch(name):
        return int(name)
    with contextlib.suppress(*_NOT_A_LITERAL):
        if name[:1] + name[-1:] == "()":
            value = _literal(ast.parse(name, mode="eval").body)
            return value if isinstance(value, tuple) else (value,)
        if name[:1] in "'\"" and isinstance(text := ast.literal_eval(name), str):
            return text
        # Only a float's very text counts, so that a label such as "1.10" or "1e3" stays a label.
        if name not in _NOT_FINITE and repr(float(name)) == name:
            return float(name)
    return name


def _literal(node: ast.expr) -> Any:
    """A tuple or one of its fields, in which NumPy writes a scalar as `np.int64(3)`."""
    match node:
        case ast.Tuple(elts=fields):
            return tuple(map(_literal, fields))
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np")), args=[scalar]):
            return _literal(scalar)
        case ast.Attribute(value=ast.Name(id="np"), attr="True_" | "False_" as truth):
            return truth == "True_"
        case ast.Name(id=word) if word in _NOT_FINITE:
            return _NOT_FINITE[word]
        case ast.UnaryOp(op=ast.USub(), operand=number):
            return -_literal(number)
        # `centralised` and `communicating` quote each name that `value_of` leaves as text.
        case ast.Constant(value=str(text)) if value_of(text) == text:
            return _spelled(text)
        case ast.Constant(value=value):
            return value
    raise ValueError("not a literal")


class NameIndex:
    """Finds names, each by its text or by the value that it spells."""

    def __init__(self, names: Names) -> None:
        self._places = {value: place for place, value in enumerate(spelled_values(names))}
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
    count = 0
    if is_whole(given):
        count = int(given)
    elif is_list(given):
        count = len(given)
    if count < 1:
        raise ModelError(f"{what} must be a count from 1 up, or a list of names; got {given!r}")
    return count


def counts_by_agent(given: Any, what: str) -> tuple[int, ...]:
    """The count for each agent, from a list that gives each a count or a list of names."""
    if not is_list(given) or len(given) == 0 or any(isinstance(names, str) for names in given):
        raise ModelError(
            f"{what} must be a list with a count or a list of names for each agent, "
            f"such as [2, 3] or [['a', 'b'], ['a', 'b']]; got {given!r}"
        )
    return tuple(count_of(names, f"the {what} of agent {i}") for i, names in enumerate(given))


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
    for of_agent in reversed(list(names)):
        index, place = divmod(index, len(of_agent))
        parts.append(of_agent[place])
    return " ".join(reversed(parts))
