"""Signs in the samples that the state's key leaves out something which matters."""

import inspect
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from decpomdp_envs.model.estimation.counts import Counts
from decpomdp_envs.sparse import Ints

_PLAIN = 6  # standard deviations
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
    told = (found.pair, found.next_state, found.seen, found.ended_after > 0)
    if counts.averages_rewards:  # such rewards hardly repeat, so only their side of the mean counts
        paid = np.array(counts.paid)
        means = np.bincount(pair, paid)[pair] / np.bincount(pair)[pair]
        outcome = 2 * _numbered(told)[outcomes] + (paid > means)
    else:
        outcome = _numbered((*told, found.reward))[outcomes]
    outcome = 2 * outcome + is_last
    seen = np.where(trail < 0, -1 - trail, np.append(found.seen, 0)[trail.clip(min=-1)])
    pasts = {
        "the last observations": seen[steps - 1],
        "the step before": trail[steps - 1],
        "the first observations": seen[steps - depths],
        "the number of steps so far": depths,
    }
    for what, past in pasts.items():
        if _excess_agreement(pair, outcome, past) > _PLAIN:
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
    """In standard deviations, over couples of samples that have the same pair and the same past."""
    samples, alike = np.bincount(pair)[pair], np.bincount(outcome)[outcome]
    usual = np.bincount(pair, (alike - 1) / np.maximum(samples * (samples - 1), 1))
    order = np.lexsort((past, pair))
    one, other = order[: order.size - 1 : 2], order[1::2]
    is_couple = (pair[one] == pair[other]) & (past[one] == past[other])
    expected = usual[pair[one]][is_couple].clip(0, 1)
    agreements = np.count_nonzero((outcome[one] == outcome[other])[is_couple])
    return float((agreements - expected.sum()) / np.sqrt(expected @ (1 - expected) + 1))
