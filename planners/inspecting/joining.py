"""Describing a set of observations in few words, as ranges of their fields."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp_envs.model.names import Names, value_of
from decpomdp_envs.sparse import Bools
from decpomdp_envs.text import printable

_MOST_JOINED = 2000  # observations of an agent, beyond which tuples are listed one by one
_RECENT = 16  # boxes that a further observation is tried against


class Joiner:
    """Knows one agent's observations. The last is `start`, which is never part of a range."""

    def __init__(self, names: Names) -> None:
        self._names, values = names, list(map(value_of, names[:-1]))
        self._has_fields = all(
            isinstance(own, tuple) and 0 < len(own) == len(values[0]) for own in values
        )
        self._values: list[list[Any]] = []  # of each field, in order
        codes = []
        for column in zip(*values, strict=True) if self._has_fields else [values]:
            distinct = list(dict.fromkeys(column))
            numbers = sorted(own for own in distinct if type(own) is int)
            self._values.append([*numbers, *(own for own in distinct if type(own) is not int)])
            places = {value: place for place, value in enumerate(self._values[-1])}
            codes.append([places[own] for own in column])
        self._codes = np.array(codes)  # [field, observation]
        self._numbers = [sum(type(own) is int for own in field) for field in self._values]

    def joined(self, members: list[int], others: Sequence[int]) -> list[tuple[str, list[int]]]:
        """Texts that cover the members and none of the `others`, each with its members."""
        start = len(self._names) - 1
        real, blocked = [own for own in members if own != start], set(others) - {start}
        opening = [(printable(self._names[start]), [start])] * (start in members)
        if len(real) <= 1 or (self._has_fields and start > _MOST_JOINED):
            return [*opening, *((self._plain(own), [own]) for own in real)]
        if not blocked:
            return [("anything", members)]
        if not self._has_fields:
            return [*opening, (self._field_text(0, np.sort(self._codes[0, real]).tolist()), real)]
        boxes = self._boxes(real, self._codes[:, sorted(blocked)])
        return [*opening, *((self._box_text(box, own), own) for box, own in boxes)]

    def _boxes(self, members: list[int], blocked: Any) -> list[tuple[list[Bools], list[int]]]:
        """Each has a flag for each value of each field. A member widens the first that it can."""
        boxes: list[tuple[list[Bools], list[int]]] = []
        for member in sorted(members, key=lambda own: self._codes[:, own].tolist()):
            alone = [
                np.arange(len(values)) == code
                for values, code in zip(self._values, self._codes[:, member], strict=True)
            ]
            for box, covered in boxes[-_RECENT:]:
                wider = list(map(_hull, box, alone, self._numbers))
                if not np.all(list(map(np.take, wider, blocked)), axis=0).any():
                    box[:] = wider
                    covered.append(member)
                    break
            else:
                boxes.append((alone, [member]))
        return boxes

    def _box_text(self, box: list[Bools], members: list[int]) -> str:
        if len(members) == 1:
            return self._plain(members[0])
        fields = (
            "any" if own.all() and own.size > 1 else self._field_text(k, own.nonzero()[0].tolist())
            for k, own in enumerate(box)
        )
        return f"({', '.join(fields)})"

    def _field_text(self, field: int, codes: list[int]) -> str:
        """Values joined by "or", with each run of numbers as "2 to 5"."""
        values, parts = self._values[field], []
        numbers = [own for own in codes if own < self._numbers[field]]
        for _, run in itertools.groupby(enumerate(numbers), lambda own: own[1] - own[0]):
            first, *later = (values[code] for _, code in run)
            parts.append(f"{first} to {later[-1]}" if later else str(first))
        show = repr if self._has_fields else _quoted_if_unclear
        return printable(
            " or ".join([*parts, *(show(values[own]) for own in codes[len(numbers) :])])
        )

    def _plain(self, observation: int) -> str:
        name = self._names[observation]
        return printable(name if self._has_fields else _quoted_if_unclear(name))


def _hull(one: Bools, other: Bools, numbers: int) -> Bools:
    """The union, with any gap among the field's numbers filled."""
    flags = one | other
    if (places := flags[:numbers].nonzero()[0]).size:
        flags[places[0] : places[-1]] = True
    return flags


def _quoted_if_unclear(value: Any) -> str:
    text = str(value)
    return repr(text) if text == "anything" or {"or", "to"} & set(text.split()) else text
