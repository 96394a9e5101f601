import itertools
import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from tests.support import random_distributions, random_model


def mean(pairs):
    return sum(p * value for p, value in pairs)


def entropic(risk):
    return lambda pairs: math.log(mean([(p, math.exp(risk * v)) for p, v in pairs])) / risk


def semideviation(weight, order):
    def plain(pairs):
        excess = [(p, max(value - mean(pairs), 0) ** order) for p, value in pairs]
        return mean(pairs) + weight * mean(excess) ** (1 / order)

    return plain


MAPS = [
    (planners.mean_map, mean),
    (planners.entropic_map(0.8), entropic(0.8)),
    (planners.entropic_map(-2), entropic(-2)),
    (planners.semideviation_map(0.5), semideviation(0.5, 1)),
    (planners.semideviation_map(-0.7, 2.5), semideviation(-0.7, 2.5)),
]


def tree_value(model, plain, policy, state, stage=0):
    """`policy[stage][state]` maps joint actions to probabilities."""
    if stage == len(policy):
        return 0.0
    return plain(
        [
            (chance * p, reward + model.discount * tree_value(model, plain, policy, s, stage + 1))
            for action, chance in policy[stage][state].items()
            for p, s, _, reward in model.outcomes(state, action)
        ]
    )


@pytest.mark.parametrize(("risk_map", "plain"), MAPS)
def test_the_optimum_matches_the_best_of_all_policies(risk_map, plain):
    model = random_model(4, states=2, actions=(2, 1), observations=(2, 1), discount=0.9)
    rules = list(itertools.product([{0: 1}, {1: 1}], repeat=2))
    best = [
        max(tree_value(model, plain, policy, s) for policy in itertools.product(rules, repeat=3))
        for s in range(2)
    ]

    solution = planners.solve_mdp(model, 3, risk_map=risk_map)
    again = planners.solve_mdp(model, 3, risk_map=risk_map, policy=solution.policy)

    assert solution.values[0] == pytest.approx(best)
    assert solution.value == pytest.approx(plain(list(zip(model.start, best, strict=True))))
    assert again.values == pytest.approx(solution.values)


@pytest.mark.parametrize(("risk_map", "plain"), MAPS)
def test_a_stochastic_policy_is_valued_like_its_tree(risk_map, plain):
    model = random_model(1, actions=(2, 2), observations=(2, 1))
    policy = random_distributions(np.random.default_rng(0), (2, 3, 4), zeros=0.4)
    listed = [[dict(enumerate(row)) for row in rule] for rule in policy]

    values = planners.solve_mdp(model, 2, risk_map=risk_map, policy=policy).values

    assert values[0] == pytest.approx([tree_value(model, plain, listed, s) for s in range(3)])


def test_seeing_the_tiger_earns_twenty_a_stage():
    solution = planners.solve_mdp("dectiger", 100)
    assert solution.value == pytest.approx(2000)
    assert solution.policy[0].tolist() == [8, 4]
    assert planners.solve_mdp("dectiger", 100, policy=[0, 0]).value == pytest.approx(-200)


def test_an_infinite_horizon_value_is_the_limit_of_long_ones():
    model = random_model(2, discount=0.5)
    risk_map = planners.entropic_map(-1)
    infinite = planners.solve_mdp(model, math.inf, risk_map=risk_map)
    assert infinite.values == pytest.approx(
        planners.solve_mdp(model, 60, risk_map=risk_map).values[:1]
    )


@pytest.mark.parametrize(("risk", "value"), [(0, 25), (1e-14, 25), (1e9, 100), (-1e9, 0)])
def test_the_entropic_map_keeps_its_digits_at_extreme_risks(risk, value):
    values = np.array([[0.0, 100, 1e9]])
    chances = np.array([[0.75, 0.25, 0]])
    assert planners.entropic_map(risk)(values, chances) == pytest.approx([value], abs=1e-8)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"risk_map": "mean"}, "risk_map must be"),
        ({"risk_map": planners.entropic_map}, "risk_map must be"),
        ({"risk_map": lambda values, chances: 0.0}, "one finite number for each row"),
        ({"policy": [0, 9]}, "from 0 to 8"),
        ({"policy": [0, 0, 0]}, "shape"),
        ({"policy": np.ones((2, 9))}, "sum to 1"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(dp.InputError, match=cause):
        planners.solve_mdp("dectiger", 2, **arguments)


def test_an_order_below_one_is_refused():
    with pytest.raises(dp.InputError, match="1 or more"):
        planners.semideviation_map(1, 0.5)
