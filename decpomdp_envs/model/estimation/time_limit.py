"""Telling the ends that a limit on the number of steps forces from those of the task itself."""

import math

import numpy as np

from decpomdp_envs.model.estimation.counts import Counts, Outcomes
from decpomdp_envs.sparse import Bools

_CHANCE = 1e-6  # below this, it is no accident that all the longest episodes terminated


def forced_ends(counts: Counts, found: Outcomes) -> Bools:
    """The outcomes that terminated at a fixed step which the state's key does not know of."""
    is_last = (found.ended_after == counts.longest) & (counts.longest > counts.longest_unended)
    has_gone_on = np.isin(found.pair, found.pair[found.ended_after == 0])
    if not (is_last & has_gone_on).any() or not _has_time_limit(counts, found, is_last):
        return np.zeros_like(is_last)
    return is_last & (has_gone_on | counts.allowed[found.next_state].any(axis=1))


def without_time_limit(counts: Counts, found: Outcomes) -> Outcomes:
    """The outcomes of the task that has no such limit.

    A forced end hides whether the task would have ended there too, so it is left out. A pair that
    has no other samples keeps it as a truncation.
    """
    if not (is_forced := forced_ends(counts, found)).any():
        return found
    kept = ~(is_forced & np.isin(found.pair, found.pair[found.ended_after != counts.longest]))
    truncated = found._replace(ended_after=np.where(is_forced, 0, found.ended_after))
    return Outcomes._make(column[kept] for column in truncated)


def _has_time_limit(counts: Counts, found: Outcomes, is_last: Bools) -> bool:
    if counts.first_truncated == counts.longest:  # the environment says so, by setting both flags
        return True
    steps, goes_on = found.pair * counts.states + found.next_state, found.ended_after == 0
    is_unexplained = ~goes_on & np.isin(steps, steps[goes_on])
    if is_unexplained.any() and is_last[is_unexplained].all():
        return True
    samples = counts.samples.ravel()
    ends = np.bincount(found.pair, found.times * ~goes_on, samples.size)
    pairs = found.pair[is_last]
    return bool(found.times[is_last] @ np.log(ends[pairs] / samples[pairs]) < math.log(_CHANCE))
