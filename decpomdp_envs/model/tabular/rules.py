"""A model's parts from rules: a start, and a function that lists what can follow."""

import functools
import itertools
from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError, TooLargeError, finite_number
from decpomdp_envs.model.masks import mask_from_rule
from decpomdp_envs.model.names import CountOrNames, counts_by_agent
from decpomdp_envs.model.progress import BuildProgress
from decpomdp_envs.model.tabular import metrics
from decpomdp_envs.model.tabular.frontier import Conditions, Frontier
from decpomdp_envs.model.tabular.numbering import JointNumbering, Numbering, values_of
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.tables import Entries, FirstEntries, absorbing, distributions
from decpomdp_envs.sparse import Bools, Floats

Step = Callable[[Any, tuple[Any, ...]], Iterable[tuple[float, Any, Sequence[Any], float]]]
FirstObservations = Mapping[Any, Mapping[Any, float]] | Callable[[Any], Mapping[Any, float]]


def parts(
    start: Mapping[Any, float],
    step: Step,
    actions: Sequence[CountOrNames],
    states: Sequence[Hashable] | None,
    observations: Sequence[CountOrNames] | None,
    first_observations: FirstObservations | None,
    conditions: Conditions,
) -> Parts:
    """Explore the rules that `DecPOMDP.from_rules` takes, and list their outcomes."""
    limits.require_model_size(1, counts_by_agent(actions, "actions"), [1])
    if not isinstance(start, Mapping):
        raise ModelError(f"start must map states to probabilities, as {{'a': 1.0}}; got {start!r}")
    if not callable(step):
        raise ModelError(f"step must be a function of a state and the actions; got {step!r}")
    probabilities = np.array([finite_number(p, f"start[{state!r}]") for state, p in start.items()])
    probabilities = distributions(
        np.zeros(probabilities.size, dtype=int), probabilities, 1, lambda _: "start"
    )
    first = {state: p for state, p in zip(start, probabilities.tolist(), strict=True) if p}
    state_numbers = Numbering(states, "states", limits.MAX_STATES)
    observation_numbers = JointNumbering(observations, len(actions))
    first_states = [state_numbers[state] for state in first]
    observed = None
    if first_observations is not None:
        observed = _first_observations(
            first, first_observations, state_numbers, observation_numbers
        )

    frontier = Frontier(conditions, actions, state_numbers)
    if observed is None:
        for state in first_states:
            frontier.arrive(state, None)
    else:
        joint_observations = list(observation_numbers)
        for state, number, _ in observed:
            frontier.arrive(state, joint_observations[number])
    entries, asked = _explore(step, frontier, state_numbers, observation_numbers)

    state_names = state_numbers.names()
    observation_names = [numbering.names() for numbering in observation_numbers.by_agent]
    terminal, allowed, columns = tabulated(
        conditions, actions, state_numbers, observation_numbers, asked, observed is None
    )
    beginning: ArrayLike | FirstEntries
    if observed is None:
        beginning = np.bincount(first_states, list(first.values()), len(state_numbers))
    else:
        firsts, numbers, weights = zip(*observed, strict=True)
        beginning = FirstEntries(firsts, observation_numbers.joint(numbers), weights)
    return Parts(
        state_names, actions, observation_names, entries, beginning, terminal, allowed, columns
    )


def tabulated(
    conditions: Conditions,
    actions: Sequence[CountOrNames],
    states: Numbering,
    observations: JointNumbering,
    asked: Bools,
    sees_start: bool,
) -> tuple[Any, Any, dict[str, metrics.Column]]:
    """The conditions as the fields `terminal`, `allowed` and `metrics` of `Parts`."""
    action_values = list(map(values_of, actions))
    allowed = None
    if conditions.allowed is not None:
        allowed = [
            mask_from_rule(
                functools.partial(conditions.allowed, agent),
                f"allowed for agent {agent}",
                values,
                observations.by_agent[agent].ordered,
                sees_start,
            )
            for agent, values in enumerate(action_values)
        ]
    columns = {}
    for name, rule in (conditions.metrics or {}).items():
        joint_actions = list(itertools.product(*action_values))
        columns[name] = metrics.from_rule(name, rule, states.ordered, joint_actions, asked)
    terminal = None
    if conditions.terminal is not None:
        terminal = list(map(conditions.ends_in, states.ordered))
    return terminal, allowed, columns


def _explore(
    step: Step, frontier: Frontier, states: Numbering, observation_numbers: JointNumbering
) -> tuple[Entries, Bools]:
    """The outcomes, and which rows `step` was asked about. Any other row leads to its own state."""
    joint_actions = frontier.joint_actions
    has_masks = frontier.has_masks
    # For each outcome:
    next_states = array("q")
    joint_observations = array("q")
    probabilities = array("d")
    rewards = array("d")
    # For each row that is asked about:
    sources = array("q")
    taken = array("q")
    lengths = array("q")
    progress = BuildProgress()
    for source, number in frontier:
        state = states.ordered[source]
        action = joint_actions[number]
        before = len(rewards)
        rows = len(states) * len(joint_actions)
        # Each pair that is still to come has an outcome at least.
        least = before + rows - len(lengths)
        if least > limits.MAX_ENTRIES:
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
                joint_observations.append(observation_numbers.number(observations))
            except TooLargeError:
                raise
            except ModelError as error:
                raise ModelError(f"{_call(state, action)}: {error}") from None
            except (TypeError, ValueError, OverflowError) as error:
                raise ModelError(
                    f"{_call(state, action)} gave {outcome!r} ({error}); {_FORM}"
                ) from error
            if has_masks:
                frontier.arrive(next_states[-1], observations)
            if len(rewards) > limits.MAX_ENTRIES:
                limits.require_entries(len(rewards), at_least=True)
        if len(rewards) == before:
            raise ModelError(
                f"{_call(state, action)} gave no outcome; name a terminal state with `terminal`, "
                "or let it lead to itself"
            )
        lengths.append(len(rewards) - before)
        sources.append(source)
        taken.append(number)
    if not rewards:
        raise ModelError("every first state is terminal, so there is no decision; check `terminal`")
    asked = np.zeros(len(states) * len(joint_actions), bool)
    asked_rows = np.array(taken) * len(states) + sources
    asked[asked_rows] = True
    entries = Entries(
        np.repeat(asked_rows, lengths),
        next_states,
        observation_numbers.joint(joint_observations),
        probabilities,
        rewards,
    )
    return (entries if asked.all() else absorbing(entries, ~asked, len(states))), asked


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
    first: dict[Any, float],
    given: FirstObservations,
    states: Numbering,
    observation_numbers: JointNumbering,
) -> list[tuple[int, int, float]]:
    """List `(state, observation number, probability)` for the first decision."""
    entries = []
    for state, probability in first.items():
        entries += [
            (states[state], observation_numbers.number(observations), probability * weight)
            for observations, weight in zip(*observed_first(given, state), strict=True)
            if weight
        ]
    return entries


def observed_first(given: FirstObservations, state: Any) -> tuple[list[Any], Floats]:
    """What the agents may observe in a first state, and the probabilities."""
    place = f"first_observations for state {state!r}"
    observed = given.get(state) if isinstance(given, Mapping) else given
    if callable(observed):
        observed = observed(state)
    if not isinstance(observed, Mapping):
        raise ModelError(f"{place} must map tuples of observations to probabilities")
    weights = np.array([finite_number(p, place) for p in observed.values()])
    rows = np.zeros(weights.size, dtype=int)
    return list(observed), distributions(rows, weights, 1, [place].__getitem__)
