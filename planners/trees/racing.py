"""Choosing among teams by their episodes."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from planners.trees.copies import Roster
from planners.trees.sampling import Allowance
from planners.trees.translating import TreeTeam, policies_of


def winner(
    entrants: Sequence[TreeTeam],
    roster: Roster,
    allowance: Allowance,
    discount: float,
    rng: np.random.Generator,
    merit: Callable[[float], float] = float,
) -> TreeTeam | None:
    """The team whose mean return has the most `merit`. Among equals, the earliest wins.

    None means that the allowance was too small for an episode of each.

    This is successive halving (Karnin, Koren and Somekh, 2013): after each round the worse half
    drops out, so the closest rivals get the most episodes. All of a round have the same seeds.
    """
    returns: dict[TreeTeam, list[float]] = {team: [] for team in entrants}
    standing = list(returns)
    while len(standing) > 1 and allowance.can_play(len(standing)):
        rounds = math.ceil(math.log2(len(standing)))
        calls = allowance.calls_left // rounds
        quota = allowance.quota(calls, allowance.seconds_left / (rounds + 0.5), calls)
        teams = [policies_of(team, roster) for team in standing]
        for team, batch in zip(
            standing, allowance.sampling.batches(teams, quota, rng), strict=True
        ):
            returns[team] += batch.returns(discount).tolist()
        if not all(returns[team] for team in standing):
            break  # an episode that was cut for want of calls may have been the best of all
        merits = {team: merit(float(np.mean(returns[team]))) for team in standing}
        ranked = sorted(standing, key=lambda team: (-merits[team], entrants.index(team)))
        standing = ranked[: math.ceil(len(ranked) / 2)]
    return standing[0] if len(standing) == 1 or all(returns.values()) else None
