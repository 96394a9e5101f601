"""One agent's actions as a list, and the masks that libraries give for them."""

import functools
import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from decpomdp_envs import limits
from decpomdp_envs.errors import InputError
from decpomdp_envs.foreign.keys import as_numpy
from decpomdp_envs.model.names import is_list
from decpomdp_envs.sparse import Bools

Mask = tuple[bool, ...]


class Actions:
    """An action of `MultiDiscrete` or `MultiBinary` is one value for each of its components.

    Attributes:
        values: Each action as the environment takes it, with the last component varying fastest.
        sizes: The number of values of each component. `Discrete` has one component.
    """

    def __init__(self, space: Any, agent: Any) -> None:
        self._space = space
        self._agent = agent
        self.values: list[Any]
        if isinstance(space, spaces.Discrete):
            self.sizes = [int(space.n)]
            self.values = list(range(int(space.start), int(space.start) + int(space.n)))
            return
        if isinstance(space, spaces.MultiBinary):
            space = spaces.MultiDiscrete(np.full(space.shape, 2), np.int8)
        if not isinstance(space, spaces.MultiDiscrete):
            is_continuous = isinstance(space, spaces.Box) and space.dtype.kind == "f"
            reason = ""
            if is_continuous:
                reason = ", which is continuous, and a controller chooses from a list"
            raise InputError(
                f"the action space of agent {agent!r} is {space}{reason}; actions must be "
                "Discrete, MultiDiscrete or MultiBinary, so wrap the environment to offer a few "
                "fixed ones"
            )
        self.sizes = space.nvec.ravel().tolist()
        limits.require_at_most(math.prod(self.sizes), limits.MAX_JOINT_ACTIONS, "actions")
        self.values = [
            np.array(components, space.dtype).reshape(space.shape) + space.start
            for components in itertools.product(*map(range, self.sizes))
        ]

    def __len__(self) -> int:
        return len(self.values)

    @functools.cached_property
    def index(self) -> dict[Hashable, int]:
        """The place of each action, by the tuple of its components."""
        return {tuple(np.ravel(value).tolist()): place for place, value in enumerate(self.values)}

    @functools.cached_property
    def only_first(self) -> Mask:
        """The mask of an agent that has no choice."""
        return (True, *[False] * (len(self) - 1))

    def value(self, index: int) -> Any:
        """An action for the environment. An array is a copy, since it may be changed in place."""
        value = self.values[index]
        return value if type(value) is int else value.copy()

    def allowed(self, mask: Any) -> Mask | None:
        """A flag for each action, or None if all are allowed."""
        if mask is None:
            return None
        is_plain = type(mask) is np.ndarray and mask.dtype.kind in "biu" and len(self.sizes) == 1
        entries = mask.tolist() if is_plain and mask.shape == (self.sizes[0],) else None
        if entries is not None and min(entries) >= 0:  # the usual case, which needs no arrays
            flags = tuple(map(bool, entries))
        else:
            flags = tuple(self._flags(list(_rows(mask))).tolist())
        return None if all(flags) else flags

    def _flags(self, rows: list[NDArray[Any]]) -> Bools:
        """A flag for each action, from a mask in any of the forms that libraries use."""
        entries = np.concatenate(rows)
        lengths = list(map(len, rows))
        if entries.dtype.kind not in "biuf" or not (entries >= 0).all():
            raise self._misfit(f"holds {entries.tolist()!r:.60}")
        if len(self.sizes) == 1 and lengths == self.sizes:
            return entries > 0
        if isinstance(self._space, spaces.MultiBinary) and entries.size == len(self.sizes):
            if entries.dtype == bool or not np.isin(entries, (0, 1, 2)).all():
                raise self._misfit(f"holds {entries.tolist()!r:.60}")
            return joint_mask([(bit != 1, bit != 0) for bit in entries])
        if entries.size == sum(self.sizes) and (len(rows) == 1 or lengths == self.sizes):
            components = np.split(entries > 0, np.cumsum(self.sizes[:-1]))
            if entries.any():  # Gymnasium gives a component with no allowed value its first
                for component in components:
                    component[0] |= not component.any()
            return joint_mask(components)
        if lengths == [len(self)]:
            return entries > 0
        raise self._misfit(f"has {' + '.join(map(str, lengths))} entries")

    def _misfit(self, fault: str) -> InputError:
        wanted = f"a 0 or 1 for each of its {len(self)} actions"
        if isinstance(self._space, spaces.MultiDiscrete):
            wanted = f"a 0 or 1 for each value of each component, {sum(self.sizes)} in all"
        elif isinstance(self._space, spaces.MultiBinary):
            wanted = (
                "a number for each bit (0 or 1 to fix it, and 2 to leave it free), or two flags"
            )
        return InputError(
            f"the action mask of agent {self._agent!r} {fault}; for {self._space} it needs {wanted}"
        )


def joint_mask(masks: Sequence[Sequence[bool] | Bools]) -> Bools:
    """A flag for each combination of one choice from each mask, the last varying fastest."""
    return functools.reduce(np.logical_and.outer, masks, np.ones((), bool)).ravel()


def _rows(mask: Any) -> Iterator[NDArray[Any]]:
    """The flat arrays in a mask, which may be nested."""
    mask = as_numpy(mask)
    if is_list(mask) and len(mask) and is_list(as_numpy(mask[0])):
        for part in mask:
            yield from _rows(part)
    else:
        yield np.ravel(mask)
