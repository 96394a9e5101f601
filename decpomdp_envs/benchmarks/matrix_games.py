"""Games of two agents that are given by their payoffs. Rows are agent 0's actions."""

import itertools
from collections.abc import Sequence

from decpomdp_envs.benchmarks.chance import Outcomes
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP

Payoffs = Sequence[Sequence[float]]

# For each pair of cards, with agent 1's varying fastest.
HANABI: dict[str, list[Payoffs]] = {
    "A": [[[0, 1], [0, 0]], [[0, 1], [3, 2]], [[3, 3], [3, 2]], [[2, 0], [3, 3]]],
    "B": [[[1, 0], [1, 0]], [[0, 1], [0, 1]], [[0, 1], [0, 0]], [[1, 0], [1, 0]]],
    "C": [[[3, 0], [0, 3]], [[2, 0], [3, 3]], [[2, 2], [3, 0]], [[0, 1], [0, 2]]],
    "D": [[[3, 0], [1, 3]], [[3, 0], [3, 0]], [[3, 2], [0, 2]], [[0, 1], [0, 0]]],
    "E": [
        [[10, 0, 0], [4, 8, 4], [10, 0, 0]],
        [[0, 0, 10], [4, 8, 4], [0, 0, 10]],
        [[0, 0, 10], [4, 8, 4], [0, 0, 0]],
        [[10, 0, 0], [4, 8, 4], [10, 0, 0]],
    ],
    "F": [
        *([[0, 3], [3, 2]], [[0, 0], [0, 1]], [[3, 1], [2, 1]]),
        *([[0, 2], [0, 1]], [[1, 2], [1, 2]], [[0, 1], [0, 3]]),
        *([[1, 3], [1, 2]], [[0, 3], [2, 2]], [[3, 1], [3, 0]]),
    ],
}
_BLIND = ("nothing", "nothing")


def climbing() -> DecPOMDP:
    """Claus and Boutilier's (1998) game whose best cell lies between two penalties."""
    return _repeated([[11, -30, 0], [-30, 7, 6], [0, 0, 5]])


def penalty(k: int) -> DecPOMDP:
    """Their game with two best cells, in which aiming for different ones costs `k`."""
    return _repeated([[-k, 0, 10], [0, 2, 0], [10, 0, -k]])


def non_monotonic() -> DecPOMDP:
    """The game of Son and others (2019) that no monotonic mix of the agents' values can hold."""
    return _repeated([[8, -12, -12], [-12, 0, 0], [-12, 0, 0]])


def lever() -> DecPOMDP:
    """The game of Hu and others (2020), in which only the worst lever stands out."""
    pays = [1.0] * 9 + [0.9]
    return _repeated(
        [[pay * (row == column) for column in range(10)] for row, pay in enumerate(pays)]
    )


def two_step() -> DecPOMDP:
    """The game of Rashid and others (2018), in which agent 0 first picks the payoffs."""
    games = {"safe": [[7, 7], [7, 7]], "risky": [[0, 1], [1, 8]]}

    def step(state: str, actions: tuple[int, ...]) -> Outcomes:
        if state == "first":
            game = list(games)[actions[0]]
            yield 1, game, (game, game), 0
        else:
            yield 1, "end", _BLIND, 0 if state == "end" else games[state][actions[0]][actions[1]]

    return DecPOMDP.from_rules(
        {"first": 1}, step, actions=[2, 2], observations=[[*games, "nothing"]] * 2
    )


def tiny_hanabi(game: str) -> DecPOMDP:
    """Each sees its own card. Agent 0 acts, and then agent 1, who has seen that action."""
    blocks = HANABI[game]
    cards = [f"card{card}" for card in range(round(len(blocks) ** 0.5))]
    payoffs = dict(zip(map("_".join, itertools.product(cards, cards)), blocks, strict=True))
    played = [f"played{action}" for action in range(len(blocks[0]))]

    def step(state: str, actions: tuple[int, ...]) -> Outcomes:
        deal, _, first = state.partition("_played")
        if state == "end":
            yield 1, state, _BLIND, 0
        elif not first:
            yield 1, f"{deal}_{played[actions[0]]}", ("nothing", played[actions[0]]), 0
        else:
            yield 1, "end", _BLIND, payoffs[deal][int(first)][actions[1]]

    return DecPOMDP.from_rules(
        dict.fromkeys(payoffs, 1 / len(payoffs)),
        step,
        actions=[len(played)] * 2,
        observations=[[*cards, "nothing"], [*cards, *played, "nothing"]],
        first_observations=lambda deal: {tuple(deal.split("_")): 1},
    )


def _repeated(payoffs: Payoffs) -> DecPOMDP:
    def step(state: str, actions: tuple[int, ...]) -> Outcomes:
        yield 1, state, _BLIND, payoffs[actions[0]][actions[1]]

    return DecPOMDP.from_rules({"play": 1}, step, actions=[len(payoffs)] * 2)
