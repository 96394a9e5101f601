"""Signs in the samples that the state's key leaves out something which matters."""

import inspect
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from decpomdp_envs.model.estimation.counts import Counts
from decpomdp_envs.sparse import Ints

_THRESHOLD = 6  # standard deviations
_LIBRARY = ("decpomdp_envs", "planners", "contextlib", "functools")


def what_else_matters(counts: Counts, limit: int | None) -> str | None:
    """A part of the past on which the outcomes plainly depend, or None if the key seems Markov.

    If it is, two samples of a pair agree no more often for having the same past. The step at the
    `limit` may end and pay in a way that no other does, so its samples are compared apart.
    """
    found = counts.outcomes()
    trail = np.array(counts.trail)
    steps = np.flatnonzero(trail >= 0)
    outcomes, depths = counts.steps()
    is_last = depths == (limit or 0)
    pair = 2 * found.pair[outcomes] + is_last
    outcome_keys = (found.pair, found.next_state, found.observation, found.ended_after > 0)
    if counts.averages_rewards:  # such rewards hardly repeat, so only their side of the mean counts
        paid = np.array(counts.paid)
        means = np.bincount(pair, paid)[pair] / np.bincount(pair)[pair]
        outcome = 2 * _numbered(outcome_keys)[outcomes] + (paid > means)
    else:
        outcome = _numbered((*outcome_keys, found.reward))[outcomes]
    outcome = 2 * outcome + is_last
    observed = np.where(trail < 0, -1 - trail, np.append(found.observation, 0)[trail.clip(min=-1)])
    pasts = {
        "the last observations": observed[steps - 1],
        "the step before": trail[steps - 1],
        "the first observations": observed[steps - depths],
        "the number of steps so far": depths,
    }
    for what, past in pasts.items():
        if _excess_agreement(pair, outcome, past) > _THRESHOLD:
            return what
    return None


def warn_the_caller(text: str) -> None:
    """Warn at the line that called this library, so that Python shows it for each such line."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARY:
        frame = frame.f_back
        level += 1
    warnings.warn(text, stacklevel=level)


def _numbered(columns: tuple[NDArray[Any], ...]) -> Ints:
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


def _excess_agreement(pair: Ints, outcome: Ints, past: Ints) -> float:
    """How much more often than usual two samples of a pair agree if they have the same past.

    The result is in standard deviations. Samples are matched in disjoint couples, so that under a
    Markov key the agreements are nearly independent, each with its pair's usual probability.
    """
    samples = np.bincount(pair)[pair]
    alike = np.bincount(outcome)[outcome]
    usual = np.bincount(pair, (alike - 1) / np.maximum(samples * (samples - 1), 1))
    order = np.lexsort((past, pair))
    first = order[: order.size - 1 : 2]
    second = order[1::2]
    is_couple = (pair[first] == pair[second]) & (past[first] == past[second])
    expected = usual[pair[first]][is_couple].clip(0, 1)
    agreements = np.count_nonzero((outcome[first] == outcome[second])[is_couple])
    return float((agreements - expected.sum()) / np.sqrt(expected @ (1 - expected) + 1))
