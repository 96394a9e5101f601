"""A model's parts from rules: a start, and a function that lists what can follow."""

import itertools
from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError, TooLargeError, finite_number
from decpomdp_envs.model.names import CountOrNames, counts_by_agent
from decpomdp_envs.model.progress import BuildProgress
from decpomdp_envs.model.tabular.numbering import JointNumbering, Numbering, values_of
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.tables import Entries, FirstEntries, distributions

Step = Callable[[Any, tuple[Any, ...]], Iterable[tuple[float, Any, Sequence[Any], float]]]
FirstObservations = Mapping[Any, Mapping[Any, float]] | Callable[[Any], Mapping[Any, float]]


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
    state_numbers = Numbering(states, "states", limits.MAX_STATES)
    seen_numbers = JointNumbering(observations, len(actions))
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
    step: Step, actions: Sequence[CountOrNames], states: Numbering, seen: JointNumbering
) -> Entries:
    joint_actions = list(itertools.product(*map(values_of, actions)))
    next_states, sights, lengths = array("q"), array("q"), array("q")
    probabilities, rewards, progress = array("d"), array("d"), BuildProgress()
    for state in states.ordered:  # grows as new states are met
        for action in joint_actions:
            before, rows = len(rewards), len(states) * len(joint_actions)
            # Each pair that is still to come has an outcome at least.
            if (least := before + rows - len(lengths)) > limits.MAX_ENTRIES:
                limits.require_entries(least, at_least=True)
            if progress.is_due() and lengths:
                progress.note(_progress_text(len(lengths), rows, before))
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
                    limits.require_entries(len(rewards), at_least=True)
            if len(rewards) == before:
                raise ModelError(
                    f"{_call(state, action)} gave no outcome; a final state needs to lead to itself"
                )
            lengths.append(len(rewards) - before)
    sources, taken = np.divmod(np.arange(len(lengths)), len(joint_actions))
    entry_rows = np.repeat(taken * len(states) + sources, lengths)
    return Entries(entry_rows, next_states, seen.joint(sights), probabilities, rewards)


_FORM = (
    "step must yield (probability, next_state, observations, reward), with numbers first and "
    "last, and hashable states and observations"
)


def _progress_text(done: int, rows: int, entries: int) -> str:
    text = f"{done:,} of the {rows:,} pairs of state and joint action met so far"
    if (expected := entries * rows // done) > limits.MAX_ENTRIES:
        text += (
            f"; at this rate it will have {expected:,} stored entries and be refused, since the "
            f"limit is {limits.MAX_ENTRIES:,}"
        )
    return text


def _call(state: Any, action: tuple[Any, ...]) -> str:
    return f"step({state!r}, {action!r})"


def _first_observations(
    first: dict[Any, float], given: FirstObservations, states: Numbering, seen: JointNumbering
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
