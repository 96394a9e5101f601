"""The observations of an agent that hears from others: tuples, with a field for each source."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.model.names import Names, start_name, value_of
from decpomdp_envs.sparse import Bools, Ints


class Oversized(Exception):
    """The new model would pass a limit. The public function that was called knows the remedy."""


class Field(NamedTuple):
    """What is known of one original agent's observation.

    A message's first value is None, for when it is lost or has not been sent. An agent's own
    observation has `start` last, if it can meet that while another field tells something.
    """

    agent: int
    names: Names  # of that agent's observations
    is_message: bool = False
    has_start: bool = False

    @property
    def size(self) -> int:
        """The number of values."""
        return len(self.names) + self.is_message + self.has_start

    def values(self) -> list[Any]:
        """The values, as a rule gets them."""
        values = [value_of(name) for name in self.names]
        if self.is_message:
            values.insert(0, None)
        if self.has_start:
            values.append(start_name(self.names))
        return values

    def place_of(self, observations: Ints) -> Ints:
        """The value for each of the original agent's observations, among which is `start`."""
        return (observations + 1) % (len(self.names) + 1) if self.is_message else observations


class Receiver(NamedTuple):
    """An agent of the new model."""

    fields: tuple[Field, ...]
    has_first_observation: bool

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of values of each field."""
        return tuple(field.size for field in self.fields)

    @property
    def size(self) -> int:
        """The number of observations."""
        return math.prod(self.sizes)

    @property
    def acts_for(self) -> list[int]:
        """The original agents whose actions it takes."""
        return [field.agent for field in self.fields if not field.is_message]

    def observations(self) -> Names:
        """The names of its observations. The last field varies fastest."""
        if len(self.fields) == 1:
            return self.fields[0].names
        return _tuples(field.values() for field in self.fields)

    def actions(self, original: Sequence[Names]) -> Names:
        """The names of its actions, given those of each original agent."""
        if len(self.acts_for) == 1:
            return original[self.acts_for[0]]
        return _tuples(map(value_of, original[agent]) for agent in self.acts_for)

    def mask(self, original: Sequence[Bools]) -> Bools:
        """Its mask `[observation, action]`, given each original agent's mask."""
        mask = np.ones((self.size + 1, 1), bool)
        for field, observations in zip(self.fields, digits(self.sizes), strict=True):
            if not field.is_message:
                allowed = original[field.agent][np.append(observations, -1)]
                mask = (mask[:, :, None] & allowed[:, None, :]).reshape(len(mask), -1)
        return mask


def digits(sizes: Sequence[int]) -> Ints:
    """All combinations of values as `[position, combination]`, with the last varying fastest."""
    return np.indices(sizes).reshape(len(sizes), math.prod(sizes))


def require_at_most(sizes: Iterable[int], limit: int, what: str) -> None:
    """Refuse a product of `sizes` that is above `limit`, as soon as it gets there."""
    if any(product > limit for product in itertools.accumulate(sizes, int.__mul__)):
        raise Oversized(f"the new model would have more than {limit:,} {what}")


def _tuples(values: Iterable[Iterable[Any]]) -> Names:
    return tuple(map(str, itertools.product(*values)))
