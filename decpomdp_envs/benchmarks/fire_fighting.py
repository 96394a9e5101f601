"""Fire fighting (Oliehoek, Spaan and Vlassis, 2008), as published and as a family."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.benchmarks.chance import Draw, Outcomes, either, together
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP

OBSERVATIONS = ("flames", "noFlames")
FLAMES = (0.2, 0.5, 0.8)  # the chance to see flames at level 0, at level 1, and above


class Houses(NamedTuple):
    """Each house's fire level, and the agents' places if the model records them."""

    fires: tuple[int, ...]
    places: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "_".join([*(f"f{level}" for level in self.fires), *self.places])


def published() -> DecPOMDP:
    """Two agents, three houses and three levels, with the numbers of the published file."""

    def step(state: Houses, actions: tuple[str, ...]) -> Outcomes:
        places = tuple(action.replace("go", "h") for action in actions)
        for burnt, fires, sensing in _results(state.fires, actions, levels=3):
            for sensed, observations in sensing:
                # Quirk: the file rounds its transitions, and the published optima depend on it.
                yield round(burnt, 2) * sensed, Houses(fires, places), observations, -sum(fires)

    all_fires = list(itertools.product(range(3), repeat=3))
    all_places = list(itertools.product(("h1", "h2", "h3", "start"), repeat=2))
    return DecPOMDP.from_rules(
        {Houses(fires, ("start", "start")): 1 / len(all_fires) for fires in all_fires},
        step,
        actions=[_actions(3)] * 2,
        states=[Houses(fires, places) for fires in all_fires for places in all_places],
        observations=[OBSERVATIONS] * 2,
    )


def family(agents: int, houses: int, levels: int) -> DecPOMDP:
    """Any size, without rounding. Where the agents were has no effect, so states leave it out."""
    limits.require_agents(agents)
    limits.require_at_most(levels ** min(houses, 64), limits.MAX_STATES, "or more states")
    limits.require_entries(levels**houses * (2 * houses) ** agents, at_least=True)
    limits.require_entries(_moves(agents, houses, levels) * 2**agents)

    def step(state: Houses, actions: tuple[str, ...]) -> Outcomes:
        for burnt, fires, sensing in _results(state.fires, actions, levels):
            for sensed, observations in sensing:
                yield burnt * sensed, Houses(fires), observations, -sum(fires)

    states = [Houses(fires) for fires in itertools.product(range(levels), repeat=houses)]
    return DecPOMDP.from_rules(
        dict.fromkeys(states, 1 / len(states)),
        step,
        actions=[_actions(houses)] * agents,
        states=states,
        observations=[OBSERVATIONS] * agents,
    )


def _moves(agents: int, houses: int, levels: int) -> int:
    """How many triples of a state, a joint action and a next state have a positive probability."""
    fires = np.indices((levels,) * houses, np.int32).reshape(houses, -1)
    burning = np.pad(fires > 0, ((1, 1), (0, 0)))
    cases = itertools.product(range(3), range(levels), (False, True))
    counts = [len(next_level(level, near, fighters, levels)) for fighters, level, near in cases]
    ways = np.reshape(counts, (3, levels, 2))[:, fires, 1 * (burning[:-2] | burning[2:])]
    total = 0
    for visited in itertools.combinations_with_replacement(range(houses), agents):
        fighters = np.bincount(visited, minlength=houses)
        orders = math.factorial(agents) // math.prod(map(math.factorial, fighters))
        total += orders * int(ways[fighters.clip(max=2), np.arange(houses)].prod(axis=0).sum())
    return total


def _actions(houses: int) -> list[str]:
    return [f"go{house + 1}" for house in range(houses)]


def _results(
    fires: tuple[int, ...], actions: tuple[str, ...], levels: int
) -> Iterator[tuple[float, tuple[int, ...], Iterator[tuple[float, tuple[str, ...]]]]]:
    """The next fire levels with their chance, and what the agents may then see."""
    visited = [int(action.removeprefix("go")) - 1 for action in actions]
    houses = [_burn(fires, house, visited.count(house), levels) for house in range(len(fires))]
    for chance, after in together(houses):
        sensing = [either(FLAMES[min(after[house], 2)], *OBSERVATIONS) for house in visited]
        yield chance, after, together(sensing)


def _burn(fires: tuple[int, ...], house: int, fighters: int, levels: int) -> Draw[int]:
    neighbour_burns = any(fires[near] for near in (house - 1, house + 1) if 0 <= near < len(fires))
    return next_level(fires[house], neighbour_burns, fighters, levels)


def next_level(level: int, neighbour_burns: bool, fighters: int, levels: int) -> Draw[int]:
    """What becomes of one house's fire."""
    if fighters > 1:
        return [(1.0, 0)]
    if fighters == 1:
        return either(0.6 if neighbour_burns else 1, max(level - 1, 0), level)
    if neighbour_burns or level:
        return either(0.8 if neighbour_burns else 0.4, min(level + 1, levels - 1), level)
    return [(1.0, 0)]
