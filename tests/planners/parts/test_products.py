"""The partial products of an automaton, against a sum over all of its paths."""

import itertools

import numpy as np
import pytest

from decpomdp_envs.model.factored.independent.coupling import Automaton
from planners.parts.products import PartialProducts
from planners.runtime.budget import Budget

STEPS, SYMBOLS, DECISIONS = 4, 2, 3
STATES = (1, 2, 3, 2, 3)


def random_automaton(rng):
    """Every state leads to every next one by every symbol, with a random weight."""
    by_step = [
        list(itertools.product(range(before), range(SYMBOLS), range(after)))
        for before, after in itertools.pairwise(STATES)
    ]
    edges = np.cumsum([0, *map(len, by_step)])
    source, symbol, target = np.concatenate(by_step).T.copy()
    spans = np.column_stack((edges[:-1], edges[1:]))
    weight = rng.random(edges[-1])
    return Automaton(spans, np.array(STATES), source, symbol, target, weight, rng.normal(size=3))


def sum_over_paths(automaton, features):
    paid = np.zeros(DECISIONS)
    for path in map(np.array, itertools.product(*(range(*span) for span in automaton.spans))):
        if (automaton.target[path[:-1]] == automaton.source[path[1:]]).all():
            chances = features[SYMBOLS * np.arange(STEPS) + automaton.symbol[path]].prod(axis=0)
            amount = automaton.amount[automaton.target[path[-1]]]
            paid += automaton.weight[path].prod() * chances * amount
    return paid


def test_the_mean_and_the_slopes_follow_changes_in_any_order():
    rng = np.random.default_rng(0)
    automaton = random_automaton(rng)
    features = rng.random((STEPS * SYMBOLS, DECISIONS))
    products = PartialProducts(automaton, SYMBOLS * np.arange(STEPS), features, Budget(None))

    for changed, asked in [(0, 3), (3, 0), (2, 2), (1, 2)]:
        features[SYMBOLS * changed : SYMBOLS * (changed + 1)] = rng.random((SYMBOLS, DECISIONS))
        products.forget(changed)

        sure_of_symbol_1 = features.copy()
        sure_of_symbol_1[SYMBOLS * asked : SYMBOLS * (asked + 1)] = [[0], [1]]
        assert products.slopes(asked)[1] == pytest.approx(
            sum_over_paths(automaton, sure_of_symbol_1)
        )
        assert products.paid() == pytest.approx(sum_over_paths(automaton, features))
