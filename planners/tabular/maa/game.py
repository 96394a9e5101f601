"""One stage as a Bayesian game with a shared payoff, and its best rules by branch and bound."""

from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.compiling import kernel, subroutine
from planners.tabular.maa.occupancy import NO_ACTION


class Game(NamedTuple):
    """The joint types of an occupancy, with a bound on what each earns from each joint action.

    An agent's types from `playing[agent]` up are rare. A joint type that has a rare type is left
    out of the game: it is made known to the team, which adds its best payoff to `revealed`.
    """

    members: Ints  # [joint types, agents]
    start: Ints  # [joint types + 1], each one's first entry in the occupancy
    payoff: Floats  # [joint types, joint actions], weighted by the joint type's mass
    plays: Ints  # [joint types], 1 or 0
    playing: Ints  # [agents]
    revealed: float


class Ranking(NamedTuple):
    """The best rules found."""

    rules: list[tuple[float, bytes]]  # values, ascending, with rules that `unpack` reads
    rest: float  # no other rule above the floor is worth more; -inf if there is none
    operations: int


def best_rules(
    game: Game, actions: Ints, width: int, count: int, floor: float, operations: int
) -> Ranking:
    """Look for the `count` best rules worth more than `floor`, for about `operations` steps.

    Values leave out `game.revealed`, and each rule has room for `width` types.
    """
    members, _, payoff, plays, playing, _ = game
    rules, values, rest, done = _rank(
        members, payoff, plays, playing, actions, width, count, floor, operations
    )
    return Ranking(sorted(zip(values.tolist(), map(bytes, rules), strict=True)), rest, done)


def unpack(rule: bytes, agents: int) -> Ints:
    """A rule of a `Ranking`, as an array `[agent, type]`."""
    return np.frombuffer(rule, np.int32).reshape(agents, -1)


@kernel
def _rank(
    members: Ints,
    payoff: Floats,
    plays: Ints,
    playing: Ints,
    actions: Ints,
    width: int,
    count: int,
    floor: float,
    limit: int,
) -> tuple[Ints, Floats, float, int]:
    """Choose an action for one type after another, depth first, in the order of the agents.

    A partial rule is bounded by letting each open choice of the earlier agents depend on the whole
    joint type, while the last agent answers best. `score[d, y, b]` is then what the last agent's
    type `y` earns from action `b`, once `d` choices are made.
    """
    last, depth, widest = actions.size - 1, 0, 0
    for i in range(last + 1):
        depth, widest = depth + playing[i], max(widest, actions[i])
    early, answers = depth - playing[last], actions[last]
    agent, own, d = np.empty(depth, np.int64), np.empty(depth, np.int64), 0
    for i in range(last + 1):
        for y in range(playing[i]):
            agent[d], own[d], d = i, y, d + 1
    rule = np.full((last + 1, width), NO_ACTION, np.int64)
    rules, values = np.empty((count, last + 1, width), np.int32), np.empty(count)
    score = np.zeros((early + 1, playing[last], answers))
    bounds = np.empty((depth, widest))
    for h in range(plays.size):
        if plays[h]:
            for b in range(answers):
                score[0, members[h, last], b] += _most(payoff, h, b, payoff.shape[1], answers)
    found, worst, rest, done = 0, 0, -np.inf, payoff.size
    d, fresh, bound = 0, True, _answered(score, 0)
    while d >= 0:
        i, y = agent[d], own[d]
        if fresh and i == last:
            most = -np.inf
            for b in range(answers):
                most = max(most, score[early, y, b])
            for b in range(answers):
                bounds[d, b] = bound + (score[early, y, b] - most)
        elif fresh:
            for a in range(actions[i]):
                rule[i, y] = a
                done += _commit(members, payoff, plays, actions, rule, i, y, score, d)
                bounds[d, a] = _answered(score, d + 1)
        a = 0
        for other in range(actions[i]):
            a = other if bounds[d, other] > bounds[d, a] else a
        bound, bounds[d, a], done = bounds[d, a], -np.inf, done + 4 * widest
        beaten = found == count and bound <= values[worst]
        if bound <= floor or beaten or (done > limit and not fresh):  # a descent is always ended
            rest = max(rest, bound) if bound > floor else rest
            d, fresh = d - 1, False
            continue
        rule[i, y], fresh = a, d + 1 < depth
        if i < last:
            done += _commit(members, payoff, plays, actions, rule, i, y, score, d)
        if fresh:
            d += 1
            continue
        if found == count:
            rest = max(rest, values[worst])
        else:
            worst, found = found, found + 1
        values[worst] = bound
        for j in range(last + 1):
            for x in range(width):
                rules[worst, j, x] = rule[j, x]
        if found == count:
            for n in range(count):
                worst = n if values[n] < values[worst] else worst
            done += count
    return rules[:found], values[:found], rest, done


@subroutine
def _commit(
    members: Ints,
    payoff: Floats,
    plays: Ints,
    actions: Ints,
    rule: Ints,
    i: int,
    y: int,
    score: Floats,
    d: int,
) -> int:
    """Fill `score[d + 1]` for agent `i`'s choice at type `y`, and count the operations."""
    last = actions.size - 1
    answers, done = actions[last], plays.size + 2 * score.shape[1] * score.shape[2]
    for x in range(score.shape[1]):
        for b in range(answers):
            score[d + 1, x, b] = score[d, x, b]
    for h in range(plays.size):
        if members[h, i] == y and plays[h]:
            first, block = 0, payoff.shape[1]
            for j in range(i):
                block //= actions[j]
                first += rule[j, members[h, j]] * block
            part = block // actions[i]
            chosen = first + rule[i, y] * part
            for b in range(answers):
                before = _most(payoff, h, first + b, first + block, answers)
                after = _most(payoff, h, chosen + b, chosen + part, answers)
                score[d + 1, members[h, last], b] += after - before
            done += block + part + 8
    return done


@subroutine
def _most(table: Floats, row: int, first: int, end: int, stride: int) -> float:
    most = -np.inf
    while first < end:
        most, first = max(most, table[row, first]), first + stride
    return most


@subroutine
def _answered(score: Floats, d: int) -> float:
    total = 0.0
    for y in range(score.shape[1]):
        most = -np.inf
        for b in range(score.shape[2]):
            most = max(most, score[d, y, b])
        total += most
    return total
