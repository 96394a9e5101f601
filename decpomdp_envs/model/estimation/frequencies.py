"""A model's parts from the counts of an exploration, and a note of what it did not reach."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.model.estimation.counts import Counts, SampledOutcomes
from decpomdp_envs.model.estimation.unexplored import UNEXPLORED
from decpomdp_envs.model.tabular.numbering import JointNumbering
from decpomdp_envs.model.tabular.tables import Entries, FirstEntries, absorbing
from decpomdp_envs.sparse import Bools, Floats, Ints


class Frequencies(NamedTuple):
    """The estimated tables. The states that were numbered come first."""

    states: list[str]
    entries: Entries
    start: FirstEntries | Floats
    terminal: Bools
    samples: Ints  # [rows]

    @property
    def sampled(self) -> Bools:
        """Which rows have samples."""
        return self.samples > 0


def frequencies(
    counts: Counts,
    found: SampledOutcomes,
    names: Sequence[str],
    observation_numbers: JointNumbering,
    has_first: bool,
) -> Frequencies:
    """Estimate each probability by its frequency.

    An untried pair leads to a state that pays the lowest reward for ever, so no plan wants it.
    A state in which some episodes ended and others went on gets a terminal twin.
    """
    ends = found.ended_after > 0
    goes_on = np.zeros(len(names), bool)
    goes_on[: counts.states] = counts.allowed[: counts.states].any(axis=1)
    terminal = np.isin(np.arange(len(names)), found.next_state[ends])
    twins = np.flatnonzero(terminal & goes_on)
    next_state = np.where(
        ends & goes_on[found.next_state],
        len(names) + twins.searchsorted(found.next_state),
        found.next_state,
    )
    taken = set(names)
    states = [*names, *(_unused(f"{names[state]} (ended)", taken) for state in twins.tolist())]
    terminal = np.append(terminal & ~goes_on, np.ones(twins.size, bool))

    pairs = found.pair
    joint = (
        observation_numbers.joint(found.observation.tolist()) if pairs.size else found.observation
    )
    columns = [next_state, joint, found.probabilities(), found.reward]
    untried = np.setdiff1d(np.flatnonzero(counts.untried), found.pair)
    if untried.size:
        lowest = found.reward.min(initial=0)
        sink = len(states)
        states.append(_unused(UNEXPLORED, taken))
        terminal = np.append(terminal, lowest == 0)
        untried = np.append(untried, sink * counts.actions + np.arange(counts.actions))
        pairs = np.append(pairs, untried)
        columns = [
            np.append(column, np.full(untried.size, fill))
            for column, fill in zip(columns, (sink, 0, 1, lowest), strict=True)
        ]
    state, action = np.divmod(pairs, counts.actions)
    rows = action * len(states) + state
    all_rows = np.arange(len(states) * counts.actions)
    entries = absorbing(Entries(rows, *columns), ~np.isin(all_rows, rows), len(states))

    first_states, first_observations = zip(*counts.first, strict=True)
    began = np.array([*counts.first.values()])
    probabilities = began / began.sum()
    start = (
        FirstEntries(first_states, observation_numbers.joint(first_observations), probabilities)
        if has_first
        else np.bincount(first_states, probabilities, len(states)).astype(float)
    )
    samples = np.bincount(rows[: found.pair.size], found.times, all_rows.size).astype(np.int64)
    return Frequencies(states, entries, start, terminal, samples)


def note_unexplored(counts: Counts, samples: int) -> None:
    """Say what the estimate lacks, if anything."""
    untried = counts.untried
    first = list(counts.first.values())
    lacks = []
    if untried.any():
        lacks.append(
            f"{untried.sum():,} of the {counts.allowed.sum():,} pairs of state and joint action "
            f"that were met stayed unexplored, and lead to the state {UNEXPLORED!r}, which pays "
            "the least and costs the most of any metric"
        )
    missed = first.count(1) / sum(first)  # the Good-Turing estimate of what was never seen
    if missed > 0.01:
        lacks.append(f"about {missed:.0%} of all episodes begin in a way that stayed unexplored")
    if lacks:
        logging.getLogger("decpomdp_envs").warning(
            "Note: after %s samples, %s. A larger budget may explore more.",
            format(samples, ","),
            "; and ".join(lacks),
        )


def _unused(name: str, names: set[str]) -> str:
    return _unused(name + "_", names) if name in names else name
