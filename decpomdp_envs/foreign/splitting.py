"""Finding each agent's own part in the one observation that a Gymnasium team is given."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from decpomdp_envs.errors import InputError
from decpomdp_envs.foreign.keys import as_numpy
from decpomdp_envs.model.names import is_list


class ObservationSplit(NamedTuple):
    """A way to divide the observations that have the form of a given one."""

    part: Callable[[Any, int], Any]  # of an observation, for an agent's number
    space: Callable[[Any, int], Any]  # the same for the observation's space
    meaning: str  # for a message
    is_certain: bool = False  # whether a team's observation of this form can mean nothing else
    keys: Sequence[Any] = ()  # if it is a dict by agent, each agent's key


def _whole(given: Any, agent: int) -> Any:
    return given


WHOLE = ObservationSplit(_whole, _whole, "every agent sees the whole observation")


def by_position(count: int, *, is_certain: bool = True) -> ObservationSplit:
    """Agent `k` has item `k` of a tuple or a list, or row `k` of an array."""

    def part(observation: Any, agent: int) -> Any:
        is_plain = type(observation) is tuple and len(observation) == count
        if not is_plain and not _has_rows(observation, count):
            raise InputError(
                f"the observation {observation!r:.80} has no part for each of the {count} agents; "
                "give all observations one form, or use split=False to let every agent see it all"
            )
        return observation[agent]

    return ObservationSplit(
        part, _row_space, "agent k sees only row k of the observation", is_certain
    )


def split_of(observation: Any, names: Sequence[Any]) -> ObservationSplit:
    """The likeliest split. `names` are the environment's for its agents, or else their numbers."""
    count = len(names)
    if not isinstance(observation, Mapping):
        if not _has_rows(observation, count):
            return WHOLE
        # A flat vector may have as many entries as there are agents by chance.
        is_flat = getattr(observation, "ndim", None) == 1 and observation.dtype != object
        return by_position(count, is_certain=not is_flat)
    owners = _named_owners(observation, names)
    if owners:
        return _by_key(observation, owners, count, is_named=True)
    fields = {key: split_of(value, names) for key, value in observation.items()}
    divided = [key for key, split in fields.items() if split is not WHOLE]
    if len(observation) == count and not (divided == list(fields) and _differ(observation)):
        owners = {key: agent for agent, key in enumerate(observation)}
        return _by_key(observation, owners, count, is_named=False)
    if not divided:
        return WHOLE

    def part(given: Any, agent: int) -> Any:
        return {key: fields.get(key, WHOLE).part(value, agent) for key, value in given.items()}

    def space(given: Any, agent: int) -> Any:
        subspaces = [
            (key, fields.get(key, WHOLE).space(subspace, agent)) for key, subspace in given.items()
        ]
        return spaces.Dict(subspaces)

    rest = ", and all of the other items" if len(divided) < len(fields) else ""
    meaning = f"each agent sees only its own part of {_listed(divided)}{rest}"
    return ObservationSplit(
        part, space, meaning, all(split.is_certain for split in fields.values())
    )


def _named_owners(observation: Mapping[Any, Any], names: Sequence[Any]) -> dict[Any, int]:
    """The agent of each key that is its name, or that ends in its number."""
    if all(name in observation for name in names):
        return {name: agent for agent, name in enumerate(names)}
    endings = {key: re.search(r"\d+$", str(key)) for key in observation}
    numbers = {key: int(ending[0]) for key, ending in endings.items() if ending}
    order = sorted(set(numbers.values()))
    if len(order) != len(names):
        return {}
    return {key: order.index(number) for key, number in numbers.items()}


def _by_key(
    observation: Mapping[Any, Any], owners: dict[Any, int], count: int, *, is_named: bool
) -> ObservationSplit:
    keys = [[key for key in owners if owners[key] == agent] for agent in range(count)]
    shared = [key for key in observation if key not in owners]
    has_one_each = len(observation) == count

    def part(given: Any, agent: int) -> Any:
        if has_one_each:
            return given.get(keys[agent][0])
        return {key: value for key, value in given.items() if owners.get(key, agent) == agent}

    def space(given: Any, agent: int) -> Any:
        found = part(given, agent)
        return found if has_one_each else spaces.Dict(list(found.items()))

    clauses = [f"agent {agent} sees {_listed(seen)}" for agent, seen in enumerate(keys)]
    if shared:
        clauses.append(f"and all see {_listed(shared)}")
    first_keys = [seen[0] for seen in keys]
    return ObservationSplit(part, space, ", ".join(clauses), is_named and not shared, first_keys)


def _row_space(space: Any, row: int) -> Any:
    if isinstance(space, spaces.Box):
        return spaces.Box(space.low[row], space.high[row], space.shape[1:], space.dtype.type)
    if isinstance(space, spaces.MultiBinary):
        return spaces.MultiBinary(space.shape[1:]) if space.shape[1:] else spaces.Discrete(2)
    return space[row]


def _has_rows(value: Any, count: int) -> bool:
    value = as_numpy(value)
    return is_list(value) and len(value) == count


def _differ(observation: Mapping[Any, Any]) -> bool:
    """Whether the items are arrays of different shapes, as those of two agents seldom are."""
    arrays = list(map(as_numpy, observation.values()))
    are_arrays = all(isinstance(array, np.ndarray) for array in arrays)
    return are_arrays and len(set(map(np.shape, arrays))) > 1


def _listed(keys: Sequence[Any]) -> str:
    return " and ".join(map(repr, keys))
