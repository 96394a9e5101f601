"""What all simulations share: how far an episode is played, and the loop over its decisions."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from decpomdp_envs.foreign.env import Answer
from planners.evaluation.infinite import cut_horizon
from planners.evaluation.long_run import MOST_DECISIONS, NeverEnds

BATCH = 8192  # episodes at a time, so that their arrays stay in the cache
_REMAINDER = 1e-6  # the share of an infinite episode's weight that is left unplayed


def decisions_played(discount: float, horizon: int | float) -> int | float:
    """The horizon, or where an infinite one is cut. Without a discount it is not."""
    return cut_horizon(discount, _REMAINDER) if horizon == math.inf and discount < 1 else horizon


def numbered(decisions: int | float) -> Iterator[int]:
    """The numbers of an episode's decisions. One that seems to have no end is refused."""
    yield from range(int(decisions) if decisions < math.inf else MOST_DECISIONS)
    if decisions == math.inf:
        raise NeverEnds(
            f"this policy may never finish: an episode has had {MOST_DECISIONS:,} decisions"
        )


def batch_sizes(episodes: int, most: int = BATCH) -> Iterator[int]:
    """The sizes of the batches that make up this many episodes."""
    return (min(most, episodes - done) for done in range(0, episodes, most))


def reset_policy(policy: Any) -> None:
    """Tell a policy that an episode begins, if it has a `reset` method."""
    if hasattr(policy, "reset"):
        policy.reset()


def play_episode(
    first: Answer,
    step: Callable[[Any], Answer],
    policy: Any,
    decisions: int | float,
    *,
    takes_infos: bool,
) -> Iterator[Answer]:
    """Yield the answer to each of a policy's decisions, until the episode ends or has had enough.

    Args:
        first: What the environment's reset gave.
        step: Takes the policy's actions in the environment.
        takes_infos: Whether the policy is called with the infos too.
    """
    reset_policy(policy)
    answer = first
    for _ in numbered(decisions):
        if takes_infos:
            actions = policy(answer.observations, answer.infos or {})
        else:
            actions = policy(answer.observations)
        answer = step(actions)
        yield answer
        if answer.terminated or answer.truncated:
            return
