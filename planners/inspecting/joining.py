"""Describing a set of observations in few words, as ranges of their fields."""

import itertools
from typing import Any

import numpy as np

from decpomdp_envs.model.names import Names, value_of
from decpomdp_envs.sparse import Bools, Ints
from decpomdp_envs.text import printable

_MOST_JOINED = 2000  # observations of an agent, beyond which tuples are listed one by one
_MOST_WIDENED = 64  # boxes of one table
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

    def joined(self, groups: list[list[int]], possible: set[int]) -> list[tuple[str, list[int]]]:
        """Texts for the groups, each with its members. None covers another `possible` one."""
        start, texts, boxes = len(self._names) - 1, [], []
        for number, members in enumerate(groups):
            real, others = [own for own in members if own != start], possible - {start, *members}
            if len(real) > 1 and not others:
                texts.append(("anything", members))
                continue
            texts += [(printable(self._names[start]), [start])] * (start in members)
            if self._has_fields and others and start <= _MOST_JOINED:
                blocked = self._codes[:, sorted(others)]
                boxes += [(number, blocked, *own) for own in self._boxes(real, blocked)]
            elif self._has_fields or len(real) <= 1:
                texts += [(self._plain(own), [own]) for own in real]
            else:
                texts.append((self._field_text(0, np.sort(self._codes[0, real]).tolist()), real))
        self._free_fields(boxes if len(boxes) <= _MOST_WIDENED else [])
        texts += [(self._box_text(box, members), members) for *_, box, members in boxes]
        return sorted(texts, key=lambda own: self._order(own[1][0]))

    def _free_fields(self, boxes: list[tuple[int, Ints, list[Bools], list[int]]]) -> None:
        """Let a field have any value, where the box then overlaps none of another group."""
        for field in reversed(range(len(self._values))):
            for group, blocked, box, _ in boxes:
                wider = [*box[:field], np.ones_like(box[field]), *box[field + 1 :]]
                others = (own for number, _, own, _ in boxes if number != group)
                if not _meets(wider, blocked) and not any(_overlap(wider, own) for own in others):
                    box[:] = wider

    def _order(self, observation: int) -> list[int]:
        """What to sort by: `start` first, and then numbers ascending."""
        return self._codes[:, observation].tolist() if observation < len(self._names) - 1 else []

    def _boxes(self, members: list[int], blocked: Ints) -> list[tuple[list[Bools], list[int]]]:
        """Each has a flag for each value of each field. A member widens the first that it can."""
        boxes: list[tuple[list[Bools], list[int]]] = []
        for member in sorted(members, key=self._order):
            alone = [
                np.arange(len(values)) == code
                for values, code in zip(self._values, self._codes[:, member], strict=True)
            ]
            for box, covered in boxes[-_RECENT:]:
                wider = list(map(_hull, box, alone, self._numbers))
                if not _meets(wider, blocked):
                    box[:] = wider
                    covered.append(member)
                    break
            else:
                boxes.append((alone, [member]))
        return boxes

    def _box_text(self, box: list[Bools], members: list[int]) -> str:
        if all(own.sum() == 1 for own in box):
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


def _meets(box: list[Bools], observations: Ints) -> bool:
    return bool(np.all(list(map(np.take, box, observations)), axis=0).any())


def _overlap(one: list[Bools], other: list[Bools]) -> bool:
    return all(ours @ theirs for ours, theirs in zip(one, other, strict=True))


def _hull(one: Bools, other: Bools, numbers: int) -> Bools:
    """The union, with any gap among the field's numbers filled."""
    flags = one | other
    if (places := flags[:numbers].nonzero()[0]).size:
        flags[places[0] : places[-1]] = True
    return flags


def _quoted_if_unclear(value: Any) -> str:
    text = str(value)
    return repr(text) if text == "anything" or {"or", "to"} & set(text.split()) else text
