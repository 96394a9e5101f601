"""A reduced form of Trade Comm (Sokota and others, 2021): agree on words for private items."""

import itertools
from typing import NamedTuple

from decpomdp_envs import limits
from decpomdp_envs.benchmarks.chance import Outcomes
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP


class Talk(NamedTuple):
    """The number of words said so far, and the agents' items."""

    words: int
    items: tuple[int, ...]

    def __str__(self) -> str:
        return "_".join([f"t{self.words}", *(f"item{item}" for item in self.items)])


def trade_comm(items: int) -> DecPOMDP:
    """Each says a word in turn, and then they earn 1 if each names the other's item."""
    limits.require_entries((3 * items**2 + 1) * items**2)
    held = [f"item{number}" for number in range(items)]
    words = [f"word{number}" for number in range(items)]

    def step(state: Talk | str, actions: tuple[int, ...]) -> Outcomes:
        if not isinstance(state, Talk):
            yield 1, state, ("nothing", "nothing"), 0
        elif state.words == 0:
            yield 1, Talk(1, state.items), ("nothing", words[actions[0]]), 0
        elif state.words == 1:
            yield 1, Talk(2, state.items), (words[actions[1]], "nothing"), 0
        else:
            yield 1, "end", ("nothing", "nothing"), int(actions == state.items[::-1])

    return DecPOMDP.from_rules(
        {Talk(0, deal): items**-2 for deal in itertools.product(range(items), repeat=2)},
        step,
        actions=[items] * 2,
        observations=[[*held, *words, "nothing"]] * 2,
        first_observations=lambda talk: {tuple(held[item] for item in talk.items): 1},
    )
