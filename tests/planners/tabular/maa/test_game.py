import itertools
import math

import numpy as np
import pytest

from decpomdp_envs.sparse import frozen
from planners.tabular.maa.game import Game, best_rules, unpack


def random_game(seed, types, actions):
    rng = np.random.default_rng(seed)
    members = np.array(list(np.ndindex(types)))
    payoff = rng.integers(-5, 5, (len(members), math.prod(actions))).astype(float)
    plays = (rng.random(len(members)) < 0.8).astype(np.int64)
    return Game(members, np.arange(len(members) + 1), payoff, plays, np.array(types), 0.0)


def value_of(game, actions, rule):
    total = 0.0
    for members, payoff, plays in zip(game.members, game.payoff, game.plays, strict=True):
        taken = [rule[agent][type_] for agent, type_ in enumerate(members)]
        if plays:
            total += payoff[np.ravel_multi_index(taken, actions)]
    return total


@pytest.mark.parametrize("operations", [1, 300, 10**9])
@pytest.mark.parametrize("floor", [-math.inf, 2.5])
@pytest.mark.parametrize(
    ("types", "actions"), [((3,), (3,)), ((3, 2), (2, 3)), ((2, 2, 2), (2, 3, 2))]
)
def test_every_rule_is_listed_or_bounded(types, actions, floor, operations):
    game = random_game(0, types, actions)
    by_agent = [itertools.product(range(a), repeat=n) for a, n in zip(actions, types, strict=True)]
    values = {rule: value_of(game, actions, rule) for rule in itertools.product(*by_agent)}

    ranking = best_rules(game, frozen(actions, np.int64), max(types), 5, floor, operations)

    listed = {
        tuple(tuple(row[:n]) for row, n in zip(unpack(rule, len(types)), types, strict=True)): value
        for value, rule in ranking.rules
    }
    assert listed.items() <= values.items()
    assert max(v for rule, v in values.items() if rule not in listed) <= max(ranking.rest, floor)
    if operations == 10**9:
        assert sorted(listed.values()) == sorted(v for v in values.values() if v > floor)[-5:]
