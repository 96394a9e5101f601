"""A model's parts from rules: a start, and a function that lists what can follow."""

import functools
import itertools
from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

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
    chances = np.array([finite_number(p, f"start[{state!r}]") for state, p in start.items()])
    chances = distributions(np.zeros(chances.size, dtype=int), chances, 1, lambda _: "start")
    first = {state: p for state, p in zip(start, chances.tolist(), strict=True) if p}
    state_numbers = Numbering(states, "states", limits.MAX_STATES)
    seen_numbers = JointNumbering(observations, len(actions))
    first_states = [state_numbers[state] for state in first]
    observed = None
    if first_observations is not None:
        observed = _first_observations(first, first_observations, state_numbers, seen_numbers)

    frontier = Frontier(conditions, actions, state_numbers)
    joint = list(seen_numbers)
    for state, seen, _ in observed or ():
        frontier.arrive(state, joint[seen])
    for state in first_states if observed is None else ():
        frontier.arrive(state, None)
    entries, asked = _explore(step, frontier, state_numbers, seen_numbers)

    names = (state_numbers.names(), actions, [own.names() for own in seen_numbers.own])
    more = tabulated(conditions, actions, state_numbers, seen_numbers, asked, observed is None)
    if observed is None:
        vector = np.bincount(first_states, list(first.values()), len(state_numbers))
        return Parts(*names, entries, vector, *more)
    firsts, sights, probability = zip(*observed, strict=True)
    joint_start = FirstEntries(firsts, seen_numbers.joint(sights), probability)
    return Parts(*names, entries, joint_start, *more)


def tabulated(
    conditions: Conditions,
    actions: Sequence[CountOrNames],
    states: Numbering,
    seen: JointNumbering,
    asked: Bools,
    sees_start: bool,
) -> tuple[Any, Any, dict[str, metrics.Column]]:
    """The last fields of `Parts`."""
    values, rule = list(map(values_of, actions)), conditions.allowed
    allowed = rule and [
        mask_from_rule(
            functools.partial(rule, i),
            f"allowed for agent {i}",
            own,
            seen.own[i].ordered,
            sees_start,
        )
        for i, own in enumerate(values)
    ]
    columns = {
        name: metrics.from_rule(name, own, states.ordered, list(itertools.product(*values)), asked)
        for name, own in (conditions.metrics or {}).items()
    }
    return conditions.terminal and list(map(conditions.ends_in, states.ordered)), allowed, columns


def _explore(
    step: Step, frontier: Frontier, states: Numbering, seen: JointNumbering
) -> tuple[Entries, Bools]:
    """The outcomes, and which rows `step` was asked about. Any other row leads to its own state."""
    joint_actions, has_masks = frontier.joint_actions, frontier.has_masks
    next_states, sights, lengths, sources, taken = (array("q") for _ in range(5))
    probabilities, rewards, progress = array("d"), array("d"), BuildProgress()
    for source, number in frontier:
        state, action = states.ordered[source], joint_actions[number]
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
    asked, own = (
        np.zeros(len(states) * len(joint_actions), bool),
        np.array(taken) * len(states) + sources,
    )
    asked[own] = True
    entries = Entries(
        np.repeat(own, lengths), next_states, seen.joint(sights), probabilities, rewards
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
    first: dict[Any, float], given: FirstObservations, states: Numbering, seen: JointNumbering
) -> list[tuple[int, int, float]]:
    """List `(state, observation number, probability)` for the first decision."""
    entries = []
    for state, chance in first.items():
        entries += [
            (states[state], seen.number(observations), chance * weight)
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
