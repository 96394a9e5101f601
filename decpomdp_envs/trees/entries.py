"""An agent's observation as a flat vector of numbers, and the names of its entries."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from decpomdp_envs.errors import ControllerError, InputError, listed, suggestion
from decpomdp_envs.foreign.keys import as_numpy
from decpomdp_envs.model.names import is_list
from decpomdp_envs.sparse import Floats

MAX_ENTRIES = 1024  # in one agent's observation
_LARGEST_GRID = 16  # cells on a side; a larger array of bytes is taken for an image
_NUMBERS = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)

EntryNames = tuple[str | None, ...]  # None stands for a hidden entry
Features = Sequence[str | None] | Mapping[Any, Sequence[str | None]]


class _Array(NamedTuple):
    """One array or number within an observation."""

    path: tuple[Any, ...]  # the keys and positions that lead to it
    name: str
    shape: tuple[int, ...]

    def entry_names(self) -> list[str]:
        if not self.shape:
            return [self.name]
        return [f"{self.name}[{','.join(map(str, index))}]" for index in np.ndindex(self.shape)]


class EntryReader:
    """Turns one agent's observations into vectors of float64.

    Entries come in the order of the space, and those of an array row by row. A discrete value is
    one entry. Text is left out, and so is a dict's `action_mask`, which a tree obeys instead.

    Args:
        space: The agent's observation space.
        features: A name for each entry, or None to hide it. By default the space gives the names.
        agent: What messages call the agent.

    Attributes:
        names: The name of each entry. A hidden one has None, and always reads as 0.
    """

    def __init__(
        self, space: Any, features: Sequence[str | None] | None = None, agent: Any = 0
    ) -> None:
        self._agent = agent
        self._arrays = _arrays_of(space, agent)
        self._default_names = [name for array in self._arrays for name in array.entry_names()]
        self.names = self._checked_names(self._default_names if features is None else features)
        self._hidden = np.flatnonzero([name is None for name in self.names])

    @classmethod
    def for_tree(cls, names: EntryNames, space: Any = None, agent: Any = 0) -> "EntryReader":
        """The reader for a tree with these entries. Without a space, it takes flat vectors."""
        if space is None:
            space = spaces.Box(-np.inf, np.inf, (len(names),))
            return cls(space, names, agent)
        offered = [name for array in _arrays_of(space, agent) for name in array.entry_names()]
        tested = [name for name in names if name is not None]
        is_reordered = set(tested) <= set(offered) and any(
            name not in (None, other) for name, other in zip(names, offered, strict=False)
        )
        if len(offered) != len(names) or is_reordered:
            raise ControllerError(
                f"the tree of agent {agent!r} reads {len(names)} entries ({listed(tested)}), and "
                f"the environment's observation has {len(offered)} ({listed(offered)}); run the "
                "controller in the environment that it was made for, with the same wrappers"
            )
        return cls(space, names, agent)

    def __len__(self) -> int:
        return len(self.names)

    def __call__(self, observation: Any) -> Floats:
        """A new vector with the observation's entries."""
        if len(self._arrays) == 1:
            vector = self._read(self._arrays[0], observation).astype(np.float64)
        else:
            parts = [self._read(array, observation) for array in self._arrays]
            vector = np.concatenate(parts, dtype=np.float64)
        if self._hidden.size:
            vector[self._hidden] = 0.0
        # Searching the bytes takes a third of the time of `all()` on a short vector.
        if 0 in np.isfinite(vector).tobytes():
            place = int(np.argmin(np.isfinite(vector)))
            raise InputError(
                f"the entry {self.names[place]!r} of agent {self._agent!r}'s observation is "
                f"{vector[place]}, and a tree can test only finite numbers; wrap the environment "
                "to replace it, or hide the entry with None in `features`"
            )
        return vector

    def _read(self, array: _Array, observation: Any) -> Any:
        value = observation
        try:
            for key in array.path:
                value = value[key]
        except (LookupError, TypeError):
            raise self._misfit(f"has no {array.name!r}: it is {observation!r:.80}") from None
        if type(value) is not np.ndarray:
            try:
                value = np.asarray(as_numpy(value))
            except ValueError:
                raise self._misfit(f"has rows of unequal lengths in {array.name!r}") from None
        if value.dtype.kind not in "fiub":
            raise self._misfit(f"has {value.tolist()!r:.80} in place of the numbers {array.name!r}")
        if value.shape != array.shape and not value.size == math.prod(array.shape) == 1:
            raise self._misfit(f"has the shape {value.shape} in {array.name!r}, not {array.shape}")
        return value.ravel()

    def _misfit(self, fault: str) -> InputError:
        return InputError(
            f"the observation of agent {self._agent!r} {fault}; give one observation that fits "
            f"the agent's space, whose entries are {listed(self._default_names)}"
        )

    def _checked_names(self, features: Any) -> EntryNames:
        defaults = self._default_names
        if not is_list(features):
            raise InputError(
                "features must be a list with a name or None for each entry of the observation, "
                f"or a dict of such lists by agent; got {features!r:.80}"
            )
        if len(features) != len(defaults):
            raise InputError(
                f"features has {len(features)} names, and the observation of agent {self._agent!r} "
                f"has {len(defaults)} entries ({listed(defaults)}); give a name or None for each"
            )
        for name in features:
            if name is not None and not (isinstance(name, str) and name.strip()):
                raise InputError(
                    f"a name in features must be text, or None to hide the entry; got {name!r:.40}"
                )
        names = tuple(None if name is None else str(name) for name in features)
        for name, uses in Counter(names).items():
            if name is not None and uses > 1:
                raise InputError(
                    f"{uses} entries of agent {self._agent!r}'s observation have the name "
                    f"{name!r}; give each a different name in `features`"
                )
        return names


def team_entries(
    observation_spaces: Sequence[Any], agents: Sequence[Any], features: Features | None = None
) -> list[EntryReader]:
    """Each agent's reader. A dict of `features` may leave out agents, which get default names."""
    if isinstance(features, Mapping):
        by_number = _by_number(features, agents)
    else:
        by_number = dict.fromkeys(range(len(agents)), features)
    return [
        EntryReader(space, by_number.get(number), agent)
        for number, (space, agent) in enumerate(zip(observation_spaces, agents, strict=True))
    ]


def _by_number(features: Mapping[Any, Any], agents: Sequence[Any]) -> dict[int, Any]:
    """An agent is known by its name, or else by its number or as `agent_0` and so on."""
    numbers: dict[Any, int] = {}
    for keys in (range(len(agents)), (f"agent_{k}" for k in range(len(agents))), agents):
        numbers |= {key: number for number, key in enumerate(keys)}
    by_number = {}
    for key, names in features.items():
        if key not in numbers:
            known = list(map(str, agents))
            hint = suggestion(str(key), known) or f"; the agents are {listed(known)}"
            raise InputError(f"features has names for the unknown agent {key!r}{hint}")
        if numbers[key] in by_number:
            raise InputError(f"features names agent {agents[numbers[key]]!r} twice; keep one")
        by_number[numbers[key]] = names
    return by_number


def _arrays_of(space: Any, agent: Any) -> list[_Array]:
    arrays = [array for array in _walk(space, (), "obs", agent) if math.prod(array.shape)]
    arrays = [array for array in arrays if array.path[:1] != ("action_mask",)] or arrays
    count = sum(math.prod(array.shape) for array in arrays)
    if count == 0:
        raise InputError(
            f"the observation space of agent {agent!r} has no numbers for a tree to test: it is "
            f"{space!r:.120}; wrap the environment to give numbers"
        )
    if count > MAX_ENTRIES:
        raise InputError(
            f"the observation of agent {agent!r} has {count:,} entries, and a tree takes up to "
            f"{MAX_ENTRIES:,}; wrap the environment to give fewer"
        )
    return arrays


def _walk(space: Any, path: tuple[Any, ...], name: str, agent: Any) -> Iterator[_Array]:
    if isinstance(space, spaces.Dict):
        for key, part in space.spaces.items():
            yield from _walk(part, (*path, key), f"{name}.{key}" if path else str(key), agent)
    elif isinstance(space, spaces.Tuple):
        for place, part in enumerate(space.spaces):
            yield from _walk(part, (*path, place), f"{name}[{place}]", agent)
    elif isinstance(space, _NUMBERS):
        if _is_image(space):
            raise InputError(
                f"{name!r} in the observation of agent {agent!r} is an image of the shape "
                f"{space.shape}. A tree tests single entries, and one pixel says too little; wrap "
                "the environment to give features, such as the positions of objects"
            )
        yield _Array(path, name, tuple(map(int, space.shape or ())))
    elif not (isinstance(space, spaces.Space) and np.dtype(space.dtype).kind in "US"):
        raise InputError(
            f"{name!r} in the observation of agent {agent!r} has the space {space!r:.80}; a tree "
            "needs a fixed number of entries, so wrap the environment to give Box, Discrete, "
            "MultiDiscrete or MultiBinary spaces, or a Dict or Tuple of those"
        )


def _is_image(space: Any) -> bool:
    long_sides = sum(side > _LARGEST_GRID for side in space.shape)
    return long_sides >= 2 and (space.dtype == np.uint8 or math.prod(space.shape) > MAX_ENTRIES)
