"""From what a builder or a reader hands over to the checked fields of a `DecPOMDP`."""

import math
from typing import Any

import numpy as np

from decpomdp_envs.errors import ModelError, checked_discount, whole_number
from decpomdp_envs.model.estimation.unexplored import has_unexplored
from decpomdp_envs.model.masks import Masks, checked_flags, require_a_choice
from decpomdp_envs.model.names import Names, declared_agents, is_list
from decpomdp_envs.model.tabular.metrics import columns
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.tables import (
    FirstTable,
    OutcomeTable,
    absorbing,
    first_table,
    outcome_table,
)
from decpomdp_envs.sparse import Bools, Ints, frozen


def checked_fields(parts: Parts, discount: float, samples: int | None) -> dict[str, Any]:
    """The model's fields by name."""
    states, actions, observations = parts.names()
    terminal = _checked_terminal(parts.terminal, len(states))
    entries = parts.entries
    if terminal is not None:
        entries = absorbing(entries, np.tile(terminal, math.prod(map(len, actions))), len(states))
    discount = checked_discount(discount)
    outcomes = outcome_table(entries, states, actions, observations)
    first = first_table(parts.start, len(states), tuple(map(len, observations)))
    allowed = None
    if parts.allowed is not None:
        goes_on = np.ones(len(states), bool) if terminal is None else ~terminal
        if samples is not None and has_unexplored(states, outcomes):
            goes_on[-1] = False  # what is observed there is only a placeholder
        observed = _observed_before_decisions(outcomes, first, goes_on, observations)
        allowed = _checked_masks(parts.allowed, actions, observations, observed)
    limit = None if parts.step_limit is None else whole_number(parts.step_limit, "the step limit")
    if not isinstance(parts.markov, bool):
        raise ModelError(f"markov must be true or false; got {parts.markov!r:.80}")
    return {
        "states": states,
        "actions": actions,
        "observations": observations,
        "discount": discount,
        "samples": samples,
        "terminal": terminal,
        "allowed": allowed,
        "_outcomes": outcomes,
        "_first": first,
        "_metrics": tuple(columns(parts.metrics, outcomes, terminal)),
        "_agents": declared_agents(parts.agents) if len(parts.agents) == len(actions) else None,
        "_row_samples": _checked_samples(parts.row_samples, outcomes),
        "step_limit": limit,
        "markov": parts.markov,
    }


def _checked_samples(given: Any, outcomes: OutcomeTable) -> Ints | None:
    if given is not None and (np.shape(given) != (outcomes.row_start.size - 1,) or given.min() < 0):
        raise ModelError("there must be a count of samples for each joint action and state")
    return None if given is None else frozen(given, np.int64)


def _checked_terminal(given: Any, states: int) -> Bools | None:
    if given is None:
        return None
    flags = checked_flags(given, (states,), "terminal", "state")
    return frozen(flags, bool) if flags.any() else None


def _observed_before_decisions(
    outcomes: OutcomeTable, first: FirstTable, goes_on: Bools, observations: tuple[Names, ...]
) -> list[Ints]:
    """For each agent, the observations after which it has to act."""
    joint = np.unique(outcomes.observation[goes_on[outcomes.next_state]])
    later = np.unravel_index(joint, tuple(map(len, observations)))
    return [
        np.append(observed, first.observations[:, agent]) for agent, observed in enumerate(later)
    ]


def _checked_masks(
    given: Any, actions: tuple[Names, ...], observations: tuple[Names, ...], observed: list[Ints]
) -> Masks | None:
    """An observation that never comes before a decision may have no allowed action."""
    if not is_list(given) or len(given) != len(actions):
        raise ModelError(f"allowed must be a list with a mask for each of {len(actions)} agents")
    masks = []
    for agent, flags in enumerate(given):
        shape = (len(observations[agent]) + 1, len(actions[agent]))
        axes = "observation (with a last row for `start`), action"
        mask = checked_flags(flags, shape, f"allowed[{agent}]", axes)
        occurs = np.isin(range(len(mask)), observed[agent])
        mask[~occurs & ~mask.any(axis=1)] = True
        require_a_choice(mask, f"agent {agent}", observations[agent])
        masks.append(frozen(mask, bool))
    return None if all(mask.all() for mask in masks) else tuple(masks)
