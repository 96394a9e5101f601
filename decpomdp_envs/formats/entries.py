"""The `T`, `O` and `R` entries of a model file, in each of their forms."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from decpomdp_envs.errors import ModelError, suggestion
from decpomdp_envs.formats import numbers
from decpomdp_envs.formats.cells import CellTable
from decpomdp_envs.formats.selectors import Axis, EntryField
from decpomdp_envs.formats.statements import WordError, shown
from decpomdp_envs.sparse import Floats


class TableReader:
    """Reads one table's entries into `cells`.

    Args:
        name: `T`, `O` or `R`.
        fields: For each field of a full entry, the axes that it selects.
        cassandra: Whether the data follows the last field with no colon between them.
        start: Gives the start distribution, which the keyword `reset` copies into a row of `T`.
    """

    def __init__(
        self,
        name: str,
        fields: Sequence[Sequence[Axis]],
        cassandra: bool,
        start: Callable[[], Floats],
    ) -> None:
        self.cells = CellTable([axis.size for field in fields for axis in field])
        self._name = name
        self._cassandra = cassandra
        self._start = start
        self._span = numbers.REWARD if name == "R" else numbers.PROBABILITY
        self._fields = []
        for place, field in enumerate(fields):
            later_axes = list(itertools.chain.from_iterable(fields[place + 1 :]))
            self._fields.append(EntryField(field, later_axes))
        self._count = len(fields)

    def read(self, body: str) -> None:
        """Read all that follows an entry's keyword and colon."""
        texts = body.split(":", self._count + 1)
        data = texts.pop()
        if self._cassandra and len(texts) < self._count:
            last, data = _first_and_rest(data)
            texts.append(last)
        if len(texts) > self._count:
            raise ModelError(f"the entry has too many colons; {self._form()}")
        key = pattern = 0
        for field, text in zip(self._fields, texts, strict=False):
            offset, wild = field[text]
            key += offset
            pattern |= wild
        if len(texts) < self._count:
            self._read_block(key, pattern, self._fields[len(texts) :], data)
        else:
            self.cells.set(key, pattern, self._one_number(data))

    def read_at_once(self, bodies: list[str]) -> bool:
        """Read entries column by column, if all are valid and name every field.

        Large files are made of such entries, and this is several times as fast as `read`.
        Otherwise it reads none and returns False, and `read` finds the other form or the fault.
        """
        width = self._count if self._cassandra else self._count + 1
        if set(map(str.count, bodies, itertools.repeat(":"))) != {width - 1}:
            return False
        texts = ":".join(bodies).split(":")
        columns: list[Sequence[str]] = [texts[column::width] for column in range(width)]
        keys, patterns = np.zeros((2, len(bodies)), dtype=np.int64)
        try:
            if self._cassandra:
                last, data = zip(*(text.split(None, 2) for text in columns.pop()), strict=True)
                columns += [last, data]
            values = numbers.of_words(columns.pop(), self._span)
            for field, column in zip(self._fields, columns, strict=True):
                pairs = itertools.chain.from_iterable(map(field.__getitem__, column))
                selected = np.fromiter(pairs, np.int64, 2 * len(column))
                keys += selected[::2]
                patterns |= selected[1::2]
        except ValueError:
            return False
        self.cells.set_many(keys, patterns, values)
        return True

    def _one_number(self, data: str) -> float:
        first, extra = [*data.split(None, 2), "", ""][:2]
        value = numbers.number(first, self._span) if first else None
        if value is None or extra:
            found = shown(data) if first else "none"
            message = f"the entry must end in one number, and has {found}; {self._form()}"
            raise WordError(message, extra)
        return value

    def _read_block(self, key: int, pattern: int, rest: list[EntryField], data: str) -> None:
        """Read a row or a matrix, which sets every cell of the fields in `rest`."""
        if len(rest) > 2 or len(rest) == self._count:
            raise ModelError(f"the entry has too few colons; {self._form()}")
        block = pattern | sum(field.wildcard for field in rest)
        words = data.split(None, 1)
        keywords = {"T": ["uniform", "reset"], "O": ["uniform"], "R": []}[self._name]
        if self._name == "T" and len(rest) == 2:
            keywords.insert(1, "identity")
        if [word.strip() for word in words] == ["reset"] and self._name == "T":
            start = self._start()
            rows = block & ~rest[-1].wildcard
            self.cells.set(key, block, 0)
            self.cells.set_many(key + np.flatnonzero(start), rows, start[start > 0])
        elif len(words) == 1 and words[0] in keywords:
            self.cells.set(key, block, 1 / rest[-1].size if words[0] == "uniform" else 0)
            if words[0] == "identity":
                size = rest[0].size
                self.cells.set_many(key + np.arange(size) * (size + 1), pattern, np.ones(size))
        elif words and words[0] in keywords:
            extra = words[1].split(None, 1)[0]
            raise WordError(f"{shown(extra)} follows {words[0]!r}, which ends the entry", extra)
        elif words and words[0][0].isalpha() and (hint := suggestion(words[0], keywords)):
            raise WordError(f"{shown(words[0])} stands where numbers are needed{hint}", words[0])
        elif self._is_short_reward(rest, words, data):
            self.cells.set(key, block, numbers.number(words[0], self._span))
        else:
            given = self._block_numbers(rest, data)
            self.cells.set(key, block, 0)
            self.cells.set_many(key + given.positions, pattern, given.values)

    def _is_short_reward(self, rest: list[EntryField], words: list[str], data: str) -> bool:
        """Whether this is SDMS's `R: action : state : reward`, all on one line."""
        one_number = len(words) == 1 and "\n" not in data.rstrip()
        return self._name == "R" and not self._cassandra and len(rest) == 2 and one_number

    def _block_numbers(self, rest: list[EntryField], data: str) -> numbers.Nonzeros:
        try:
            given = numbers.nonzeros(data, self._span)
        except WordError as error:
            if error.word[0].isalpha() or error.word == "*":
                raise WordError(f"{error}, or add a colon: {self._form()}", error.word) from None
            raise
        needed = math.prod(field.size for field in rest)
        if given.length != needed:
            shape = " by ".join(f"{field.size} {field.kind}s" for field in rest)
            raise ModelError(
                f"the {self._name} {'row' if len(rest) == 1 else 'matrix'} that begins here has "
                f"{given.length} numbers and needs {needed} ({shape})"
            )
        return given

    def _form(self) -> str:
        fields = " : ".join(field.kind for field in self._fields)
        return f"a full entry is '{self._name}: {fields}{'' if self._cassandra else ' :'} number'"


def _first_and_rest(text: str) -> tuple[str, str]:
    """The first word and what follows it. Either may be empty."""
    words = [*text.split(None, 1), "", ""]
    return words[0], words[1]
