"""The finite-horizon response against a recursion over histories, in small dense POMDPs."""

import itertools
import math

import numpy as np
import pytest

from decpomdp_envs.sparse import SparseRows
from planners.runtime.budget import Budget
from planners.tabular.choices import Choices
from planners.tabular.responses import staged
from planners.tabular.responses.folding import Stage, Unfinished
from planners.tabular.responses.pomdp import Pomdp
from tests.support import random_distributions

ACTIONS, OBSERVATIONS, DISCOUNT = 2, 3, 0.9
KEYS = (1, 3, 4, 3, 4)  # at the start, and at each decision


def random_steps(seed):
    """Each step's moves `[key, action, observation, next key]` and rewards `[key, action]`."""
    rng = np.random.default_rng(seed)
    steps = []
    for keys, next_keys in itertools.pairwise(KEYS):
        rows = (keys, ACTIONS if steps else 1)
        moves = random_distributions(rng, (*rows, OBSERVATIONS * next_keys), 0.6)
        reward = rng.normal(size=rows) if steps else np.zeros(rows)
        steps.append((moves.reshape(*rows, OBSERVATIONS, next_keys), reward))
    last_rows = (KEYS[-1], ACTIONS)
    return [*steps, (np.zeros((*last_rows, OBSERVATIONS, 0)), rng.normal(size=last_rows))]


def solved(steps, stop=0, points=2**62, ties=None):
    stages = []
    for moves, reward in steps:
        next_keys = moves.shape[3]
        rows = SparseRows.of(moves.reshape(reward.size, OBSERVATIONS * next_keys))
        entries = np.divmod(rows.column, max(next_keys, 1))
        stages.append(Stage(rows.row_start, *entries, rows.value, reward, np.arange(next_keys)))
    decisions = len(steps) - 1
    rules = Choices(np.zeros((decisions, OBSERVATIONS, 1), np.int64), ACTIONS).rules()
    rng = np.random.default_rng(0)
    effort = staged.Effort(Budget(None), np.array([stop]), math.inf, rng, points)
    return staged.solved(Pomdp.of(stages), rules, np.arange(decisions), DISCOUNT, effort, ties)


def plain_value(steps, layers=None):
    """The optimum over all histories, or the value of the policy in `layers`."""

    def worth(step, mass, action, type_):
        moves, reward = steps[step]
        later = 0.0
        for observation, next_mass in enumerate(np.tensordot(mass, moves[:, action], 1)):
            if next_mass.any() and layers is None:
                later += max(worth(step + 1, next_mass, a, None) for a in range(ACTIONS))
            elif next_mass.any():
                next_type = layers[step].types[type_, observation]
                assert next_type >= 0
                later += worth(step + 1, next_mass, layers[step].actions[next_type], next_type)
        return mass @ reward[:, action] + (DISCOUNT if step else 1) * later

    return worth(0, np.ones(1), 0, 0)


@pytest.mark.parametrize("seed", range(3))
def test_with_every_belief_the_policy_is_optimal(seed):
    steps = random_steps(seed)

    response = solved(steps)

    assert response.is_exact
    assert response.value == pytest.approx(plain_value(steps))
    assert response.value == pytest.approx(plain_value(steps, response.layers))


@pytest.mark.parametrize("points", [1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_with_few_beliefs_the_policy_still_earns_its_value(seed, points):
    steps = random_steps(seed)

    response = solved(steps, points=points)

    assert not response.is_exact
    assert max(layer.actions.size for layer in response.layers) <= points
    assert response.value == pytest.approx(plain_value(steps, response.layers))
    assert response.value <= plain_value(steps) + 1e-12


@pytest.mark.parametrize("favourite", range(ACTIONS))
def test_ties_decide_between_equal_actions_and_add_nothing(favourite):
    steps = [(moves, np.zeros_like(reward)) for moves, reward in random_steps(0)]

    response = solved(steps, ties=1e-9 * np.eye(ACTIONS)[favourite].reshape(1, 1, -1))

    assert response.value == 0
    assert all((layer.actions == favourite).all() for layer in response.layers)


def test_a_stopped_search_returns_no_policy():
    with pytest.raises(Unfinished):
        solved(random_steps(0), stop=1)
