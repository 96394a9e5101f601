"""Finding a limit on the number of steps, and telling the ends that it forces from the task's."""

import math
from typing import Any

import numpy as np
from gymnasium.wrappers import TimeLimit

from decpomdp_envs.model.estimation.counts import Counts, SampledOutcomes
from decpomdp_envs.sparse import Bools

_SIGNIFICANCE = 1e-6  # below this, it is no accident that all the longest episodes ended


def declared_limit(env: Any) -> int | None:
    """The shortest limit of the `TimeLimit` wrappers around an environment."""
    declared = []
    while env is not None:
        if isinstance(env, TimeLimit):
            declared.append(int(env._max_episode_steps))
        env = getattr(env, "__dict__", {}).get("env")
    return min(declared, default=None)


def step_limit(counts: Counts, declared: int | None) -> int | None:
    """The step after which no episode goes on. What the samples show overrules a declared one."""
    if _is_truncated_at_longest(counts) or forced_ends(counts, counts.outcomes()).any():
        return counts.longest
    return declared if declared is not None and declared > counts.longest_open else None


def forced_ends(counts: Counts, found: SampledOutcomes) -> Bools:
    """The outcomes that terminated at a fixed step which the state's key does not know of."""
    is_last = (found.ended_after == counts.longest) & (counts.longest > counts.longest_unended)
    has_gone_on = np.isin(found.pair, found.pair[found.ended_after == 0])
    if not (is_last & has_gone_on).any() or not _has_time_limit(counts, found, is_last):
        return np.zeros_like(is_last)
    return is_last & (has_gone_on | counts.allowed[found.next_state].any(axis=1))


def without_time_limit(counts: Counts, found: SampledOutcomes) -> SampledOutcomes:
    """The outcomes of the task that has no such limit, if its last step pays as the others do.

    A forced end hides whether the task would have ended there too, so it is left out. A pair that
    has no other samples keeps it as a truncation.
    """
    is_forced = forced_ends(counts, found)
    if not is_forced.any():
        return found
    kept = ~(is_forced & np.isin(found.pair, found.pair[found.ended_after != counts.longest]))
    return found._replace(ended_after=np.where(is_forced, 0, found.ended_after)).at(kept)


def _is_truncated_at_longest(counts: Counts) -> bool:
    """Whether the longest episodes were truncated for their length, and not by chance."""
    at_longest = counts.truncated[counts.longest]
    if not at_longest or counts.longest_open == counts.longest:
        return False
    if at_longest == counts.truncated.total():
        return True
    # Earlier steps are truncated too. Would as many in a row be likely, at the rate of the step
    # before? One more truncation and one more survival keep that rate away from 0 and 1.
    reached = np.count_nonzero(counts.steps()[1] == counts.longest - 1)
    rate = (counts.truncated[counts.longest - 1] + 1) / (reached + 2)
    return bool(at_longest * math.log(rate) < math.log(_SIGNIFICANCE))


def _has_time_limit(counts: Counts, found: SampledOutcomes, is_last: Bools) -> bool:
    """Whether the ends at the longest length are due to that length, and not to the task."""
    if _is_truncated_at_longest(counts):  # the environment says so, by setting both flags
        return True
    steps = found.pair * counts.states + found.next_state
    goes_on = found.ended_after == 0
    # The same transition sometimes ends and sometimes goes on, and it ends only at that length.
    is_unexplained = ~goes_on & np.isin(steps, steps[goes_on])
    if is_unexplained.any() and is_last[is_unexplained].all():
        return True
    # Otherwise, could all those episodes have ended by chance, at their pairs' usual rates?
    samples = counts.samples.ravel()
    ends = np.bincount(found.pair, found.times * ~goes_on, samples.size)
    pairs = found.pair[is_last]
    return bool(
        found.times[is_last] @ np.log(ends[pairs] / samples[pairs]) < math.log(_SIGNIFICANCE)
    )
