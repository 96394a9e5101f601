"""The values that a rule's parameters may take. The grid's points are never listed in advance."""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs import InputError
from decpomdp_envs.errors import is_whole, suggestion
from decpomdp_envs.model.names import is_list

Point = tuple[int, ...]  # for each axis, the position of a value
Parameters = dict[str, Any]


class Axis(NamedTuple):
    """The values of one parameter, for the whole team or for one group of agents."""

    parameter: str
    values: Sequence[Any]
    group: tuple[int, ...] | None = None


class Grid:
    """The checked `grid` of `tune`, for a team whose agents have these names.

    Attributes:
        lengths: The number of values on each axis.
        size: The number of points.
        by_group: The parameters that are given for each group, with the numbers of their axes.
    """

    def __init__(self, given: object, agents: Sequence[str]) -> None:
        if not isinstance(given, Mapping) or not given:
            raise InputError(
                "the grid must be a dict from one or more parameters to their values, such as "
                f"{{'low': range(1, 6), 'batch': [3, 6]}}; got {given!r:.80}"
            )
        self._agents = len(agents)
        self.axes = [axis for name in given for axis in _axes(name, given[name], agents)]
        self.lengths = [len(axis.values) for axis in self.axes]
        self.size = math.prod(self.lengths)
        self.by_group: dict[str, list[int]] = {}
        for number, axis in enumerate(self.axes):
            if axis.group is not None:
                self.by_group.setdefault(axis.parameter, []).append(number)

    def parameters(self, point: Point) -> Parameters:
        """The values at a point. A parameter with groups has a list, with a value by agent."""
        parameters: Parameters = {}
        for axis, position in zip(self.axes, point, strict=True):
            value = axis.values[position]
            value = value.item() if isinstance(value, np.generic) else value
            if axis.group is None:
                parameters[axis.parameter] = value
                continue
            if axis.parameter not in parameters:
                parameters[axis.parameter] = [None] * self._agents
            for agent in axis.group:
                parameters[axis.parameter][agent] = value
        return parameters

    def point_at(self, number: int) -> Point:
        """The point with this number, in the order of `itertools.product`."""
        positions = []
        for length in reversed(self.lengths):
            number, position = divmod(number, length)
            positions.append(position)
        return tuple(reversed(positions))


def parameters_text(parameters: Parameters) -> str:
    """Parameters as a message names them."""
    return ", ".join(f"{name}={value!r:.200}" for name, value in parameters.items())


def _axes(parameter: object, given: object, agents: Sequence[str]) -> list[Axis]:
    if not isinstance(parameter, str):
        raise InputError(f"the grid's keys must be names of parameters; got {parameter!r:.80}")
    title = f"the grid's {parameter!r}"
    if not isinstance(given, Mapping):
        return [Axis(parameter, _checked_values(given, title))]
    numbers = {name: number for number, name in enumerate(agents)}
    waiting = set(range(len(agents)))
    axes = []
    for key, values in given.items():
        members = key if is_list(key) or isinstance(key, frozenset) else [key]
        group = tuple(_agent_number(member, numbers, title) for member in members)
        if not group:
            raise InputError(f"{title} has a group without agents; remove it")
        for agent in group:
            if agent not in waiting:
                raise InputError(f"{title} names agent {agent} twice; put it in one group")
            waiting.remove(agent)
        axes.append(Axis(parameter, _checked_values(values, f"{title} for {key!r:.80}"), group))
    if waiting:
        raise InputError(
            f"{title} has no values for agent {min(waiting)}; put every agent in a group, and give "
            "a list of one value where there is nothing to choose"
        )
    return axes


def _agent_number(member: Any, numbers: Mapping[str, int], title: str) -> int:
    if is_whole(member) and 0 <= member < len(numbers):
        return int(member)
    if isinstance(member, str) and member in numbers:
        return numbers[member]
    hint = suggestion(str(member), numbers) if isinstance(member, str) else ""
    hint = hint or f"; a group is an agent's name, a number below {len(numbers)} or a tuple of them"
    raise InputError(f"{title} names the unknown agent {member!r:.80}{hint}")


def _checked_values(values: Any, title: str) -> Sequence[Any]:
    if not is_list(values):
        raise InputError(
            f"{title} must be a list, a range or an array of values, in order; got "
            f"{values!r:.80}. For a fixed value, give a list of one"
        )
    if isinstance(values, range) and values[sys.maxsize :]:
        raise InputError(f"{title} has over {sys.maxsize:.0e} values; give the range a larger step")
    if len(values) == 0:
        raise InputError(f"{title} has no values; give at least one")
    return values
