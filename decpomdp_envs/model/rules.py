"""A model's parts from rules: a start, and a function that lists what can follow."""

import itertools
import math
from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError, TooLargeError, finite_number, is_whole
from decpomdp_envs.model.names import CountOrNames, count_of, counts_by_agent, is_list, names_of
from decpomdp_envs.model.parts import Parts
from decpomdp_envs.model.tables import Entries, FirstEntries, distributions
from decpomdp_envs.sparse import Ints

Step = Callable[[Any, tuple[Any, ...]], Iterable[tuple[float, Any, Sequence[Any], float]]]
FirstObservations = Mapping[Any, Mapping[Any, float]] | Callable[[Any], Mapping[Any, float]]


class _Numbering(dict[Any, int]):
    """Numbers values in the order given, or else in the order in which they are looked up."""

    def __init__(self, given: Any, what: str, limit: int) -> None:
        self.what, self.limit, self.fixed = what, limit, given is not None
        self.ordered: list[Any] = []
        if self.fixed:
            limits.require_at_most(count_of(given, what), limit, what)
            names_of(given, f"the {what}")
            self.ordered = _values(given)
        try:
            super().__init__({value: index for index, value in enumerate(self.ordered)})
        except TypeError as error:
            raise ModelError(f"the {what} must be hashable: use tuples, not lists") from error

    def __missing__(self, value: Hashable) -> int:
        if self.fixed:
            raise ModelError(f"{value!r} is not among the listed {self.what}; add it to the list")
        if len(self) >= self.limit:
            raise TooLargeError(
                f"the rules reach more than {self.limit:,} {self.what}, which is the limit; "
                "bound whatever keeps growing, such as a counter or a queue"
            )
        self[value] = index = len(self)
        self.ordered.append(value)
        return index

    def names(self) -> list[str]:
        """Names by `str`, or by `repr` where that is needed to tell 1 from "1"."""
        names = [str(value) for value in self.ordered]
        return names if len(set(names)) == len(names) else [repr(v) for v in self.ordered]


class _JointNumbering(dict[Any, int]):
    """Numbers tuples of observations as they are met, and each agent's own observations."""

    def __init__(self, given: Sequence[CountOrNames] | None, agents: int) -> None:
        if given is not None and len(counts_by_agent(given, "observations")) != agents:
            raise ModelError(f"observations must have one list for each of the {agents} agents")
        self.own = [
            _Numbering(own, f"observations of agent {agent}", limits.MAX_OBSERVATIONS)
            for agent, own in enumerate([None] * agents if given is None else given)
        ]
        self.indices: list[list[int]] = []

    def number(self, seen: Any) -> int:
        if type(seen) is not tuple and is_list(seen):
            seen = tuple(seen)
        return self[seen]

    def __missing__(self, seen: Any) -> int:
        if not isinstance(seen, tuple) or len(seen) != len(self.own):
            raise ModelError(
                f"the observations must be a tuple with one for each of the {len(self.own)} "
                f"agents; got {seen!r}"
            )
        self.indices.append([own[value] for own, value in zip(self.own, seen, strict=True)])
        self[seen] = index = len(self)
        return index

    def joint(self, numbers: Sequence[int]) -> Ints:
        """The joint observation that each number stands for, once all have been met."""
        counts = [len(own) for own in self.own]
        limits.require_at_most(
            math.prod(counts), limits.MAX_JOINT_OBSERVATIONS, "joint observations"
        )
        joint = np.ravel_multi_index(tuple(np.array(self.indices).T), counts)
        return np.asarray(joint)[np.asarray(numbers, dtype=np.int64)]


def parts(
    start: Mapping[Any, float],
    step: Step,
    actions: Sequence[CountOrNames],
    states: Sequence[Hashable] | None,
    observations: Sequence[CountOrNames] | None,
    first_observations: FirstObservations | None,
) -> Parts:
    """Explore the rules that `DecPOMDP.from_rules` takes, and list their outcomes."""
    limits.require_model_size(1, counts_by_agent(actions, "actions"), [1])
    if not isinstance(start, Mapping):
        raise ModelError(f"start must map states to probabilities, as {{'a': 1.0}}; got {start!r}")
    if not callable(step):
        raise ModelError(f"step must be a function of a state and the actions; got {step!r}")
    chances = np.array([finite_number(p, f"start[{state!r}]") for state, p in start.items()])
    chances = distributions(np.zeros(chances.size, dtype=int), chances, 1, lambda _: "start")
    first = {state: p for state, p in zip(start, chances.tolist(), strict=True) if p}
    state_numbers = _Numbering(states, "states", limits.MAX_STATES)
    seen_numbers = _JointNumbering(observations, len(actions))
    first_states = [state_numbers[state] for state in first]
    observed = None
    if first_observations is not None:
        observed = _first_observations(first, first_observations, state_numbers, seen_numbers)

    entries = _explore(step, actions, state_numbers, seen_numbers)

    names = (state_numbers.names(), actions, [own.names() for own in seen_numbers.own])
    if observed is None:
        vector = np.bincount(first_states, list(first.values()), len(state_numbers))
        return Parts(*names, entries, vector)
    state, seen, probability = zip(*observed, strict=True)
    return Parts(*names, entries, FirstEntries(state, seen_numbers.joint(seen), probability))


def _explore(
    step: Step, actions: Sequence[CountOrNames], states: _Numbering, seen: _JointNumbering
) -> Entries:
    joint_actions = list(itertools.product(*map(_values, actions)))
    next_states, sights, lengths = array("q"), array("q"), array("q")
    probabilities, rewards = array("d"), array("d")
    for state in states.ordered:  # grows as new states are met
        for action in joint_actions:
            before = len(rewards)
            outcomes = step(state, action)
            if not isinstance(outcomes, Iterable):
                raise ModelError(f"{_call(state, action)} returned {outcomes!r}; {_FORM}")
            for outcome in outcomes:
                try:
                    probability, next_state, observations, reward = outcome
                    if probability == 0:
                        continue
                    probabilities.append(probability)
                    rewards.append(reward)
                    next_states.append(states[next_state])
                    sights.append(seen.number(observations))
                except TooLargeError:
                    raise
                except ModelError as error:
                    raise ModelError(f"{_call(state, action)}: {error}") from None
                except (TypeError, ValueError, OverflowError) as error:
                    raise ModelError(
                        f"{_call(state, action)} gave {outcome!r} ({error}); {_FORM}"
                    ) from error
                if len(rewards) > limits.MAX_ENTRIES:
                    limits.require_at_most(len(rewards), limits.MAX_ENTRIES, "or more entries")
            if len(rewards) == before:
                raise ModelError(
                    f"{_call(state, action)} gave no outcome; a final state needs to lead to itself"
                )
            lengths.append(len(rewards) - before)
    sources, taken = np.divmod(np.repeat(np.arange(len(lengths)), lengths), len(joint_actions))
    return Entries(taken, sources, next_states, seen.joint(sights), probabilities, rewards)


_FORM = (
    "step must yield (probability, next_state, observations, reward), with numbers first and "
    "last, and hashable states and observations"
)


def _call(state: Any, action: tuple[Any, ...]) -> str:
    return f"step({state!r}, {action!r})"


def _values(given: Any) -> list[Any]:
    return list(range(given) if is_whole(given) else given)


def _first_observations(
    first: dict[Any, float], given: FirstObservations, states: _Numbering, seen: _JointNumbering
) -> list[tuple[int, int, float]]:
    """List `(state, observation number, probability)` for the first decision."""
    entries = []
    for state, chance in first.items():
        place = f"first_observations for state {state!r}"
        observed = given.get(state) if isinstance(given, Mapping) else given
        if callable(observed):
            observed = observed(state)
        if not isinstance(observed, Mapping):
            raise ModelError(f"{place} must map tuples of observations to probabilities")
        weights = np.array([finite_number(p, place) for p in observed.values()])
        rows = np.zeros(weights.size, dtype=int)
        weights = distributions(rows, weights, 1, [place].__getitem__)
        entries += [
            (states[state], seen.number(observations), chance * weight)
            for observations, weight in zip(observed, weights, strict=True)
            if weight
        ]
    return entries
