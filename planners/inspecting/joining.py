"""Describing a set of observations in few words, as ranges of their fields.

An observation such as `(3, "red")` has fields. A *region* allows some values of each field, and
covers all their combinations, as in `(2 to 5, any)`. Regions are grown greedily, for as long as
they cover no observation that leads to another choice.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.model.names import Names, value_of
from decpomdp_envs.sparse import Bools, Ints
from decpomdp_envs.text import printable

_MOST_JOINED = 2000  # observations of an agent, beyond which tuples are listed one by one
_MOST_WIDENED = 64  # regions of one table, beyond which no field is widened to "any"
_RECENT = 16  # the number of regions that a further observation is tried against


class _Region(NamedTuple):
    """A product of sets of values, which describes some observations of one group."""

    flags: list[Bools]  # for each field, `[value]`: whether the region has that value
    members: list[int]  # the observations that it describes
    group: int
    blocked: Ints  # [field, observation]: the codes of the observations that it must not cover


class Joiner:
    """Knows one agent's observations. The last is `start`, which is never part of a range."""

    def __init__(self, names: Names) -> None:
        self.names = names
        values = list(map(value_of, names[:-1]))
        self.has_fields = all(
            isinstance(value, tuple) and 0 < len(value) == len(values[0]) for value in values
        )
        # A value's code is its place among its field's values, where whole numbers come first.
        self._values: list[list[Any]] = []
        self._number_counts: list[int] = []
        codes = []
        for column in zip(*values, strict=True) if self.has_fields else [values]:
            distinct = list(dict.fromkeys(column))
            numbers = sorted(value for value in distinct if type(value) is int)
            ordered = [*numbers, *(value for value in distinct if type(value) is not int)]
            self._values.append(ordered)
            self._number_counts.append(len(numbers))
            code_of = {value: code for code, value in enumerate(ordered)}
            codes.append([code_of[value] for value in column])
        self._codes = np.array(codes)  # [field, observation]

    def joined(self, groups: list[list[int]], possible: set[int]) -> list[tuple[str, list[int]]]:
        """Texts for the groups, each with its members. None covers another `possible` one."""
        start = len(self.names) - 1
        texts = []
        regions = []
        for group, members in enumerate(groups):
            real = [observation for observation in members if observation != start]
            others = possible - {start, *members}
            if len(real) > 1 and not others:
                texts.append(("anything", members))
                continue
            if start in members:
                texts.append((printable(self.names[start]), [start]))
            if self.has_fields and others and start <= _MOST_JOINED:
                regions += self._regions(group, real, blocked=self._codes[:, sorted(others)])
            elif self.has_fields or len(real) <= 1:
                texts += [(self._plain(observation), [observation]) for observation in real]
            else:
                texts.append((self._field_text(0, np.sort(self._codes[0, real]).tolist()), real))
        if len(regions) <= _MOST_WIDENED:
            self._free_fields(regions)
        texts += [(self._region_text(region), region.members) for region in regions]
        return sorted(texts, key=lambda text_and_members: self._order(text_and_members[1][0]))

    def _order(self, observation: int) -> list[int]:
        """What to sort by: `start` first, and then numbers ascending."""
        return self._codes[:, observation].tolist() if observation < len(self.names) - 1 else []

    def _regions(self, group: int, members: list[int], blocked: Ints) -> list[_Region]:
        """Cover the members. Each widens the first region that it can, or else begins a new one."""
        regions: list[_Region] = []
        for member in sorted(members, key=self._order):
            alone = [
                np.arange(len(values)) == code
                for values, code in zip(self._values, self._codes[:, member], strict=True)
            ]
            for region in regions[-_RECENT:]:
                wider = list(map(_hull, region.flags, alone, self._number_counts))
                if not _covers_any(wider, blocked):
                    region.flags[:] = wider
                    region.members.append(member)
                    break
            else:
                regions.append(_Region(alone, [member], group, blocked))
        return regions

    def _free_fields(self, regions: list[_Region]) -> None:
        """Let a field have any value, where the region then overlaps none of another group."""
        for field in reversed(range(len(self._values))):
            for region in regions:
                wider = list(region.flags)
                wider[field] = np.ones_like(wider[field])
                if _covers_any(wider, region.blocked):
                    continue
                rivals = (other for other in regions if other.group != region.group)
                if not any(_overlap(wider, rival.flags) for rival in rivals):
                    region.flags[:] = wider

    def _region_text(self, region: _Region) -> str:
        if all(flags.sum() == 1 for flags in region.flags):
            return self._plain(region.members[0])
        texts = []
        for field, flags in enumerate(region.flags):
            is_free = flags.all() and flags.size > 1
            texts.append("any" if is_free else self._field_text(field, flags.nonzero()[0].tolist()))
        return f"({', '.join(texts)})"

    def _field_text(self, field: int, codes: list[int]) -> str:
        """Values joined by "or", with each run of numbers as "2 to 5"."""
        values = self._values[field]
        number_codes = [code for code in codes if code < self._number_counts[field]]
        parts = []
        # Within a run, a code and its place rise together, so their difference stays the same.
        for _, run in itertools.groupby(enumerate(number_codes), lambda pair: pair[1] - pair[0]):
            first, *later = (values[code] for _, code in run)
            parts.append(f"{first} to {later[-1]}" if later else str(first))
        show = repr if self.has_fields else _quoted_if_unclear
        parts += [show(values[code]) for code in codes[len(number_codes) :]]
        return printable(" or ".join(parts))

    def _plain(self, observation: int) -> str:
        name = self.names[observation]
        return printable(name if self.has_fields else _quoted_if_unclear(name))


def _covers_any(flags: list[Bools], codes: Ints) -> bool:
    """Whether a region covers any of the observations whose codes are `[field, observation]`."""
    return bool(np.all(list(map(np.take, flags, codes)), axis=0).any())


def _overlap(one: list[Bools], other: list[Bools]) -> bool:
    return all(ours @ theirs for ours, theirs in zip(one, other, strict=True))


def _hull(one: Bools, other: Bools, numbers: int) -> Bools:
    """The union, with any gap among the field's numbers filled."""
    flags = one | other
    places = flags[:numbers].nonzero()[0]
    if places.size:
        flags[places[0] : places[-1]] = True
    return flags


def _quoted_if_unclear(value: Any) -> str:
    text = str(value)
    return repr(text) if text == "anything" or {"or", "to"} & set(text.split()) else text
