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


class Items:
    """The states, or one agent's actions or observations, by name or by index."""

    def __init__(self, names: Names, kind: str, owner: str = "") -> None:
        self.size, self.kind, self._owner = len(names), kind, owner
        self._indices = {} if is_unnamed(names) else {name: i for i, name in enumerate(names)}

    def find(self, word: str) -> int | None:
        """The index that `word` stands for, if any. A name wins over an index."""
        index = self._indices[word] if word in self._indices else whole(word)
        return index if index is not None and index < self.size else None

    def index(self, word: str) -> int:
        """The index that `word` stands for."""
        if (index := self.find(word)) is not None:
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


def items_by_agent(names: Sequence[Names], kind: str) -> list[Items]:
    """Each agent's `Items`, whose messages name the agent if there are several."""
    owner = " for agent {} (counting from 0)" if len(names) > 1 else ""
    return [Items(own, kind, owner.format(agent)) for agent, own in enumerate(names)]


class Field(dict[str, tuple[int, int]]):
    """One field of a table's entries. Its text gives an offset, and a bit for each wildcard.

    Files repeat the same few texts many times, so each is read once and remembered.

    Args:
        items: One for a state, and one for each agent otherwise. Each is an axis of the table.
        later: The axes of the fields that follow.
    """

    def __init__(self, items: Sequence[Items], later: Sequence[Items]) -> None:
        self.size = math.prod(own.size for own in items)
        self.wildcard = (2 ** len(items) - 1) << len(later)
        self.kind = items[0].kind if len(items) == 1 else f"joint {items[0].kind}"
        self._items, self._shift = items, len(later)
        self._stride = math.prod(own.size for own in later)

    def __missing__(self, text: str) -> tuple[int, int]:
        words = text.split(None, len(self._items))
        if words == ["*"]:
            selected = 0, self.wildcard
        elif len(words) == len(self._items):
            index = wild = 0
            for word, own in zip(words, self._items, strict=True):
                index = index * own.size + (0 if word == "*" else own.index(word))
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
            each = f" for each of the {len(self._items)} agents" if len(self._items) > 1 else ""
            raise ModelError(
                f"{found} stands where the entry needs one {self._items[0].kind}{each}"
            )
        if index >= self.size:
            raise ModelError(
                f"{self.kind} index {index} is out of range; indices run from 0 to {self.size - 1}"
            )
        return index
