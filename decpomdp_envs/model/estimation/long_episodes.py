"""Episodes that last as long as the environment allows.

Exploring prefers short episodes, which may miss a time limit, and what its last step pays.
"""

import numpy as np

from decpomdp_envs.model.estimation import last_step, time_limit
from decpomdp_envs.model.estimation.counts import Counts
from decpomdp_envs.model.estimation.exploration import EpisodeSource
from decpomdp_envs.sparse import Floats

_MOST_PROBING = 2000  # samples, in search of a limit that is not known
_LAST_STEPS = 10  # the samples that show whether the step at the limit pays differently
_LAST_STEPS_PER_PAIR = 50  # if it does, for each pair of state and joint action
_LOOK_AHEAD = 30  # steps


def sample(
    source: EpisodeSource,
    counts: Counts,
    declared: int | None,
    most_calls: int,
    rng: np.random.Generator,
) -> None:
    """Look for a limit, unless one is known or `declared`. Then sample the step at the limit."""
    end = len(counts.trail) + most_calls
    if time_limit.step_limit(counts, declared) is None:
        _play(source, counts, min(most_calls, _MOST_PROBING), None, rng)
    limit = time_limit.step_limit(counts, declared)
    if limit is None:
        return

    def reach_the_limit(times: int) -> None:
        lacking = times - int(np.count_nonzero(counts.steps()[1] == limit))
        affordable = (end - len(counts.trail)) // (limit + 1)
        _play(source, counts, min(lacking, affordable) * (limit + 1), limit, rng)

    reach_the_limit(_LAST_STEPS)
    if last_step.pays_differently(*last_step.before_and_at(counts, limit)):
        reach_the_limit(_LAST_STEPS_PER_PAIR * int(counts.allowed.sum()))


def _play(
    source: EpisodeSource, counts: Counts, calls: int, limit: int | None, rng: np.random.Generator
) -> None:
    """Spend that many calls on random actions that avoid the task's own ends.

    Half of the episodes prefer one action until the last step. They arrive there in states that
    a random walk has long left, or never reaches.
    """
    if calls <= 0:
        return
    steps_left = _steps_left(counts)
    end = len(counts.trail) + calls
    while len(counts.trail) < end:
        here = source.reset()
        counts.begin(here)
        is_steady = rng.random() < 0.5
        for step in range(1, end - len(counts.trail) + 1):
            if here.terminated or here.truncated:
                break
            if step in (1, limit) or not is_steady:
                preference = 1 + 1e-6 * rng.random(counts.actions)  # it decides ties
            is_known = here.state < len(steps_left) and step != limit
            worth = preference + steps_left[here.state] if is_known else preference
            action = int((worth if here.allowed is None else worth * here.allowed).argmax())
            arrival = source.step(action)
            counts.add(here.state, action, arrival)
            here = arrival


def _steps_left(counts: Counts) -> Floats:
    """For each state and joint action, how long an episode can last, up to the look-ahead."""
    found = time_limit.without_time_limit(counts, counts.outcomes())
    goes_on = found.probabilities() * (found.ended_after == 0)
    left = np.zeros(counts.samples.shape)
    for _ in range(_LOOK_AHEAD):
        ahead = 1 + left.max(axis=1)[found.next_state]
        left[:] = np.bincount(found.pair, goes_on * ahead, left.size).reshape(left.shape)
    return left
