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
        self._conditions = conditions
        self._states = states
        self._actions = list(map(values_of, actions))
        self.joint_actions = list(itertools.product(*self._actions))
        self._pairs: list[tuple[int, int]] = []
        self._known_pairs: set[tuple[int, int]] = set()
        self._known_arrivals: set[tuple[int, tuple[Any, ...]]] = set()  # states with observations
        self._allowed_actions = functools.cache(
            lambda agent, observation: np.flatnonzero(self.mask(agent, observation)).tolist()
        )

    def __iter__(self) -> Iterator[tuple[int, int]]:
        """Yield each state and joint action by number, with those that are met on the way."""
        if self.has_masks:
            yield from self._pairs
            return
        for index, state in enumerate(self._states.ordered):
            if not self._conditions.ends_in(state):
                yield from zip(itertools.repeat(index), range(len(self.joint_actions)))

    def arrive(self, state: int, observations: Sequence[Any] | None) -> None:
        """Take note that the agents may observe this in a state. None stands for `start`."""
        observations = (
            ("start",) * len(self._actions) if observations is None else tuple(observations)
        )
        if not self.has_masks or (state, observations) in self._known_arrivals:
            return
        self._known_arrivals.add((state, observations))
        if self._conditions.ends_in(self._states.ordered[state]):
            return
        allowed = map(self._allowed_actions, range(len(self._actions)), observations)
        for choice in itertools.product(*allowed):
            pair = (state, int(np.ravel_multi_index(choice, list(map(len, self._actions)))))
            if pair not in self._known_pairs:
                self._known_pairs.add(pair)
                self._pairs.append(pair)

    def mask(self, agent: int, observation: Any) -> Bools:
        """The actions that the rule allows the agent at this observation."""
        assert self._conditions.allowed is not None
        rule = functools.partial(self._conditions.allowed, agent)
        title = f"allowed for agent {agent}"
        row = allowed_at(rule, title, self._actions[agent], observation)
        if not row.any():
            raise ModelError(
                f"{title} gives no action at the observation {observation!r}; allow one"
            )
        return row
