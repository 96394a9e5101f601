"""What the fields of an entry select: states, joint actions and joint observations."""

import itertools
import math
from collections.abc import Sequence

from decpomdp_envs.errors import ModelError, suggestion
from decpomdp_envs.formats.numbers import whole
from decpomdp_envs.formats.statements import WordError, shown
from decpomdp_envs.model.names import Names, is_unnamed

_MOST_NAMES_COMPARED = 20_000
_MOST_FIELDS_REMEMBERED = 2**20


class Axis:
    """An axis of a table: the states, or one agent's actions or observations, by name or index."""

    def __init__(self, names: Names, kind: str, owner: str = "") -> None:
        self.size = len(names)
        self.kind = kind
        self._owner = owner
        self._indices = {} if is_unnamed(names) else {name: i for i, name in enumerate(names)}

    def find(self, word: str) -> int | None:
        """The index that `word` stands for, if any. A name wins over an index."""
        index = self._indices[word] if word in self._indices else whole(word)
        return index if index is not None and index < self.size else None

    def index(self, word: str) -> int:
        """The index that `word` stands for."""
        index = self.find(word)
        if index is not None:
            return index
        if whole(word) is not None:
            raise WordError(
                f"{self.kind} index {word[:30]} is out of range{self._owner}; "
                f"indices run from 0 to {self.size - 1}",
                word,
            )
        hint = suggestion(word, itertools.islice(self._indices, _MOST_NAMES_COMPARED))
        hint = hint or f"; use a name from the header, or an index from 0 to {self.size - 1}"
        raise WordError(f"unknown {self.kind} {shown(word)}{self._owner}{hint}", word)


def axes_by_agent(names: Sequence[Names], kind: str) -> list[Axis]:
    """An axis for each agent, whose messages name the agent if there are several."""
    owner = " for agent {} (counting from 0)" if len(names) > 1 else ""
    return [Axis(of_agent, kind, owner.format(agent)) for agent, of_agent in enumerate(names)]


class EntryField(dict[str, tuple[int, int]]):
    """One field of a table's entries. Its text gives an offset, and a bit for each wildcard.

    Files repeat the same few texts many times, so each is read once and remembered.

    Args:
        axes: One for a state, and one for each agent otherwise.
        later: The axes of the fields that follow.
    """

    def __init__(self, axes: Sequence[Axis], later: Sequence[Axis]) -> None:
        self.size = math.prod(axis.size for axis in axes)
        self.wildcard = (2 ** len(axes) - 1) << len(later)
        self.kind = axes[0].kind if len(axes) == 1 else f"joint {axes[0].kind}"
        self._axes = axes
        self._shift = len(later)
        self._stride = math.prod(axis.size for axis in later)

    def __missing__(self, text: str) -> tuple[int, int]:
        words = text.split(None, len(self._axes))
        if words == ["*"]:
            selected = 0, self.wildcard
        elif len(words) == len(self._axes):
            index = wild = 0
            for word, axis in zip(words, self._axes, strict=True):
                index = index * axis.size + (0 if word == "*" else axis.index(word))
                wild = 2 * wild + (word == "*")
            selected = index * self._stride, wild << self._shift
        else:
            selected = self._joint_index(words, text) * self._stride, 0
        if len(self) < _MOST_FIELDS_REMEMBERED:
            self[text] = selected
        return selected

    def _joint_index(self, words: list[str], text: str) -> int:
        index = whole(words[0]) if len(words) == 1 else None
        if index is None:
            found = shown(text) if words else "nothing"
            per_agent = f" for each of the {len(self._axes)} agents" if len(self._axes) > 1 else ""
            raise ModelError(
                f"{found} stands where the entry needs one {self._axes[0].kind}{per_agent}"
            )
        if index >= self.size:
            raise ModelError(
                f"{self.kind} index {index} is out of range; indices run from 0 to {self.size - 1}"
            )
        return index
