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
    rules, values, rest, done = _rank(game, actions, width, count, floor, operations)
    return Ranking(sorted(zip(values.tolist(), map(bytes, rules), strict=True)), rest, done)


def unpack(rule: bytes, agents: int) -> Ints:
    """A rule of a `Ranking`, as an array `[agent, type]`."""
    return np.frombuffer(rule, np.int32).reshape(agents, -1)


@kernel
def _rank(
    game: Game, actions: Ints, width: int, count: int, floor: float, most_operations: int
) -> tuple[Ints, Floats, float, int]:
    """Choose an action for one type after another, depth first, in the order of the agents.

    A partial rule is bounded by letting each open choice of the earlier agents depend on the whole
    joint type, while the last agent responds best. `score[depth, type, action]` is then what a type
    of the last agent earns from an action, once `depth` choices are made. With all choices made,
    the bound is the rule's value. Each branch that is given up raises `rest` to its bound.
    """
    members, _, payoff, plays, playing, _ = game
    last = actions.size - 1
    choices = most_actions = 0
    for agent in range(last + 1):
        choices += playing[agent]
        most_actions = max(most_actions, actions[agent])
    agent_at = np.empty(choices, np.int64)
    type_at = np.empty(choices, np.int64)
    depth = 0
    for agent in range(last + 1):
        for type_ in range(playing[agent]):
            agent_at[depth] = agent
            type_at[depth] = type_
            depth += 1
    early = choices - playing[last]  # the choices before the last agent's
    responses = actions[last]
    score = np.zeros((early + 1, playing[last], responses))
    for joint in range(plays.size):
        if plays[joint]:
            for response in range(responses):
                best_payoff = _most(payoff, joint, response, payoff.shape[1], responses)
                score[0, members[joint, last], response] += best_payoff

    rule = np.full((last + 1, width), NO_ACTION, np.int64)
    untried = np.empty((choices, most_actions))  # each action's bound, or -inf once it is tried
    listed = np.empty((count, last + 1, width), np.int32)
    values = np.empty(count)
    found = worst = 0  # the number of rules in the list, and the place of the worst once it is full
    rest = -np.inf
    operations = payoff.size
    depth = 0
    is_descending = True
    bound = _responded(score, 0)
    while depth >= 0:
        agent = agent_at[depth]
        type_ = type_at[depth]
        # On the way down, bound each action. The last agent's types are independent of each other.
        if is_descending and agent == last:
            best_score = -np.inf
            for action in range(responses):
                best_score = max(best_score, score[early, type_, action])
            for action in range(responses):
                untried[depth, action] = bound + (score[early, type_, action] - best_score)
        elif is_descending:
            for action in range(actions[agent]):
                rule[agent, type_] = action
                operations += _commit(game, actions, rule, agent, type_, score, depth)
                untried[depth, action] = _responded(score, depth + 1)

        # Take the best action that is left, or go back up.
        action = 0
        for other in range(actions[agent]):
            if untried[depth, other] > untried[depth, action]:
                action = other
        bound = untried[depth, action]
        untried[depth, action] = -np.inf
        operations += 4 * most_actions
        is_beaten = found == count and bound <= values[worst]
        is_spent = operations > most_operations and not is_descending  # a descent is always ended
        if bound <= floor or is_beaten or is_spent:
            if bound > floor:
                rest = max(rest, bound)
            depth -= 1
            is_descending = False
            continue
        rule[agent, type_] = action
        if agent < last:
            operations += _commit(game, actions, rule, agent, type_, score, depth)
        is_descending = depth + 1 < choices
        if is_descending:
            depth += 1
            continue

        # The rule is complete. In a full list, it takes the place of the worst.
        if found == count:
            rest = max(rest, values[worst])
        else:
            worst = found
            found += 1
        values[worst] = bound
        for row in range(last + 1):
            for column in range(width):
                listed[worst, row, column] = rule[row, column]
        if found == count:
            for place in range(count):
                if values[place] < values[worst]:
                    worst = place
            operations += count
    return listed[:found], values[:found], rest, operations


@subroutine
def _commit(
    game: Game, actions: Ints, rule: Ints, agent: int, type_: int, score: Floats, depth: int
) -> int:
    """Fill `score[depth + 1]` for the agent's choice at a type, and count the operations.

    The first agent's action is the leading digit of a joint action. So the earlier agents' choices
    leave a block of joint actions open, and this choice narrows it to a part.
    """
    members, _, payoff, plays, _, _ = game
    last = actions.size - 1
    responses = actions[last]
    operations = plays.size + 2 * score.shape[1] * score.shape[2]
    for last_type in range(score.shape[1]):
        for response in range(responses):
            score[depth + 1, last_type, response] = score[depth, last_type, response]
    for joint in range(plays.size):
        if members[joint, agent] == type_ and plays[joint]:
            block_start = 0
            block = payoff.shape[1]
            for earlier in range(agent):
                block //= actions[earlier]
                block_start += rule[earlier, members[joint, earlier]] * block
            part = block // actions[agent]
            part_start = block_start + rule[agent, type_] * part
            for response in range(responses):
                before = _most(
                    payoff, joint, block_start + response, block_start + block, responses
                )
                after = _most(payoff, joint, part_start + response, part_start + part, responses)
                score[depth + 1, members[joint, last], response] += after - before
            operations += block + part + 8
    return operations


@subroutine
def _most(table: Floats, row: int, first: int, end: int, stride: int) -> float:
    """The maximum of `table[row, first:end:stride]`, without the cost of making a view."""
    most = -np.inf
    while first < end:
        most = max(most, table[row, first])
        first += stride
    return most


@subroutine
def _responded(score: Floats, depth: int) -> float:
    """The total score, if each type of the last agent takes its best action."""
    total = 0.0
    for type_ in range(score.shape[1]):
        most = -np.inf
        for action in range(score.shape[2]):
            most = max(most, score[depth, type_, action])
        total += most
    return total
