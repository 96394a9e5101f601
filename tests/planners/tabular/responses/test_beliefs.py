"""The kernels over sparse beliefs against dense NumPy."""

import numpy as np
import pytest

from decpomdp_envs.sparse import SparseRows, entry_rows
from planners.tabular.responses import beliefs, stationary
from planners.tabular.responses.folding import Stage
from tests.support import random_distributions

KEYS, ACTIONS, OBSERVATIONS, NODES = 4, 2, 3, 5
RNG = np.random.default_rng(0)
MOVES = random_distributions(RNG, (KEYS, ACTIONS, OBSERVATIONS * KEYS), 0.8).reshape(
    KEYS, ACTIONS, OBSERVATIONS, KEYS
)
REWARD = RNG.normal(size=(KEYS, ACTIONS))
BELIEFS = random_distributions(RNG, (6, KEYS), 0.6)
VALUES = RNG.normal(size=(NODES, KEYS))
ACTION = RNG.integers(ACTIONS, size=NODES)
LINKS = RNG.integers(NODES, size=(NODES, OBSERVATIONS))
JOINT = np.einsum("bk,kayn->bayn", BELIEFS, MOVES)


def sparse(table):
    return SparseRows(*map(np.ascontiguousarray, SparseRows.of(table)))


def dense(rows):
    table = np.zeros((rows.row_start.size - 1, KEYS))
    table[entry_rows(rows.row_start), rows.column] = rows.value
    return table


@pytest.fixture
def stage():
    row_start, column, probability = sparse(MOVES.reshape(KEYS * ACTIONS, -1))
    return Stage(row_start, *np.divmod(column, KEYS), probability, REWARD, np.arange(KEYS))


def test_successors_follow_bayes_rule(stage):
    after = beliefs.successors(stage, sparse(BELIEFS), OBSERVATIONS)

    joint = JOINT.reshape(-1, OBSERVATIONS, KEYS)
    pair, observation = np.nonzero(joint.sum(axis=2))
    assert pair.size < len(joint) * OBSERVATIONS
    assert after.pair.tolist() == pair.tolist()
    assert after.observation.tolist() == observation.tolist()
    assert after.chance == pytest.approx(joint[pair, observation].sum(axis=1))
    assert after.chance[:, None] * dense(after.beliefs) == pytest.approx(joint[pair, observation])
    assert after.reward == pytest.approx(BELIEFS @ REWARD)


def test_fingerprints_are_equal_just_where_the_beliefs_are(stage):
    after = beliefs.successors(stage, sparse(np.vstack((BELIEFS, 3 * BELIEFS))), OBSERVATIONS)

    table = dense(after.beliefs)
    are_close = np.abs(table[:, None] - table).max(axis=2) < 1e-12
    assert np.array_equal(after.fingerprint[:, None] == after.fingerprint, are_close)


def test_picked_beliefs_are_those_rows():
    rows = np.array([4, 0, 4, 2])
    assert np.array_equal(dense(beliefs.picked(sparse(BELIEFS), rows)), BELIEFS[rows])


def test_the_best_node_has_the_highest_inner_product():
    node, value = beliefs.best_nodes(sparse(BELIEFS), VALUES)

    assert node.tolist() == (BELIEFS @ VALUES.T).argmax(axis=1).tolist()
    assert value == pytest.approx((BELIEFS @ VALUES.T).max(axis=1))


def test_a_node_earns_its_reward_and_the_values_of_its_links(stage):
    later = np.einsum("kmyn,myn->mk", MOVES[:, ACTION], VALUES[LINKS])

    values = beliefs.node_values(stage, ACTION, LINKS, VALUES, 0.9)

    assert values == pytest.approx(REWARD.T[ACTION] + 0.9 * later)


def test_a_backup_makes_the_best_node_for_each_belief(stage):
    best = (BELIEFS @ REWARD + 0.9 * (JOINT @ VALUES.T).max(axis=3).sum(axis=2)).max(axis=1)
    after = beliefs.successors(stage, sparse(BELIEFS), OBSERVATIONS)

    action, links = beliefs.backed_up(
        after, *beliefs.best_nodes(after.beliefs, VALUES), OBSERVATIONS, 0.9
    )

    values = beliefs.node_values(stage, action, links.clip(0), VALUES, 0.9)
    assert (BELIEFS * values).sum(axis=1) == pytest.approx(best)


def test_the_flow_follows_the_links(stage):
    flow = random_distributions(np.random.default_rng(1), (NODES, KEYS), 0.3)
    expected = np.einsum("mk,kmyn,myl->ln", flow, MOVES[:, ACTION], np.eye(NODES)[LINKS])

    assert stationary._next_flow(stage, ACTION, LINKS, flow) == pytest.approx(expected)
