"""Which pairs of state and joint action a user's `step` is asked about."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.errors import ModelError
from decpomdp_envs.model.masks import allowed_at
from decpomdp_envs.model.names import CountOrNames
from decpomdp_envs.model.tabular.metrics import Rule, named
from decpomdp_envs.model.tabular.numbering import Numbering, values_of
from decpomdp_envs.sparse import Bools


class Conditions(NamedTuple):
    """The functions that say where an episode ends, what is allowed, and what is measured."""

    terminal: Callable[[Any], bool] | None = None
    allowed: Callable[[int, Any], Iterable[Any]] | None = None
    metrics: Mapping[str, Rule] | None = None

    def checked(self) -> "Conditions":
        """Refuse anything but functions."""
        for name, reads in (("terminal", "a state"), ("allowed", "an agent and its observation")):
            if (given := getattr(self, name)) is not None and not callable(given):
                raise ModelError(f"{name} must be a function of {reads}; got {given!r:.80}")
        return self._replace(metrics=named(self.metrics, "functions"))

    def ends_in(self, state: Any) -> bool:
        """Whether `state` is terminal."""
        answer = self.terminal is not None and self.terminal(state)
        if not isinstance(answer, int | np.bool_ | np.integer) or answer not in (0, 1):
            raise ModelError(f"terminal({state!r}) gave {answer!r:.80}; it must be true or false")
        return bool(answer)


class Frontier:
    """Leaves out terminal states, and actions that no observation on arriving in a state allows."""

    def __init__(
        self, conditions: Conditions, actions: Sequence[CountOrNames], states: Numbering
    ) -> None:
        self.has_masks = conditions.allowed is not None
        self._conditions, self._states = conditions, states
        self._actions = list(map(values_of, actions))
        self.joint_actions = list(itertools.product(*self._actions))
        self._pairs: list[tuple[int, int]] = []
        self._known: set[tuple[int, Any]] = set()  # the pairs, and states with their observations
        self._columns = functools.cache(lambda *case: np.flatnonzero(self.mask(*case)).tolist())

    def __iter__(self) -> Iterator[tuple[int, int]]:
        """The numbers of each state and joint action, with those that are met on the way."""
        if self.has_masks:
            yield from self._pairs
            return
        for index, state in enumerate(self._states.ordered):
            if not self._conditions.ends_in(state):
                yield from zip(itertools.repeat(index), range(len(self.joint_actions)))

    def arrive(self, state: int, seen: Sequence[Any] | None) -> None:
        """Take note that the agents may observe this in a state. None stands for `start`."""
        seen = ("start",) * len(self._actions) if seen is None else tuple(seen)
        if not self.has_masks or (state, seen) in self._known:
            return
        self._known.add((state, seen))
        if self._conditions.ends_in(self._states.ordered[state]):
            return
        for choice in itertools.product(*map(self._columns, range(len(self._actions)), seen)):
            pair = (state, int(np.ravel_multi_index(choice, list(map(len, self._actions)))))
            if pair not in self._known:
                self._known.add(pair)
                self._pairs.append(pair)

    def mask(self, agent: int, seen: Any) -> Bools:
        """The actions that the rule allows the agent at this observation."""
        assert self._conditions.allowed is not None
        rule = functools.partial(self._conditions.allowed, agent)
        title = f"allowed for agent {agent}"
        if not (row := allowed_at(rule, title, self._actions[agent], seen)).any():
            raise ModelError(f"{title} gives no action at the observation {seen!r}; allow one")
        return row
