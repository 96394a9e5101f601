"""The compiled sampler, against a plain one and against exact values of the flattened model."""

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import rules_of
from planners.factored import comparison, sampler
from planners.factored.comparison import Gain
from planners.factored.sampler import NOBODY, START
from tests.planners.factored.problems import NEVER, agent_values, problem_of
from tests.support import random_controller
from tests.teams import random_factored


def plain_key(key, number):
    """The output of SplitMix64 after `number + 1` steps from the state `key`."""
    state = (key + (number + 1) * 0x9E3779B97F4A7C15) % 2**64
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
    return state ^ state >> 31


def plain_draw(probabilities, key, episode):
    word = (episode * 0x9E3779B9 + key) % 2**32
    word = ((word ^ word >> 16) * 0x21F0AAAD + (key >> 32)) % 2**32
    word = (word ^ word >> 15) * 0x735A2D97 % 2**32
    uniform = ((word ^ word >> 15) >> 1) / 2**31
    return int(np.searchsorted(np.cumsum(probabilities), uniform, side="right"))


def plain_episode(network, tables, key, episode):
    """For each decision, the value of every node and then the agents' next memory states."""
    first_nodes = [*network.states, *network.first_observations]
    step_nodes = [v for v in network.order if v not in network.terms]
    numbers = {v: number for number, v in enumerate(first_nodes + step_nodes)}
    values = {}

    def row(v):
        parents = [values[parent] for parent in network.nodes[v].parents]
        return network.nodes[v].table[int(np.dot(parents, network.strides[v]))]

    def draw(nodes, step_key):
        for v in nodes:
            values[v] = plain_draw(row(v), plain_key(step_key, numbers[v]), episode)

    draw(first_nodes, plain_key(key, 0))
    observations = [values[v] for v in network.first_observations]
    memories = [0] * len(tables)
    for t in range(len(tables[0])):
        step_key = plain_key(key, t + 1)
        for agent, table in enumerate(tables):
            rule = table[t, observations[agent], memories[agent]]
            choice = plain_draw(rule.ravel(), plain_key(step_key, -2 - agent), episode)
            values[network.actions[agent]], memories[agent] = divmod(choice, rule.shape[1])
        draw(step_nodes, step_key)
        values |= {term: row(term)[0] for term in network.terms}
        yield dict(values), list(memories)
        observations = [values[v] for v in network.observations]
        values |= {v: values[network.next_states[v]] for v in network.states}


def played(problem, controller, key, lanes=32):
    batch = problem.batch(lanes)
    policy = problem.policy(rules_of(controller))
    sampler.sample(problem.program, policy, batch, key, START, problem.timing.decisions, NOBODY, 0)
    return batch


@pytest.mark.parametrize("memory", [[1, 2, 3], [9, 1, 4]])  # 9 states make a large table
@pytest.mark.parametrize(
    "model", [*(random_factored(seed, 3, 4) for seed in range(3)), dp.load("sysadmin")]
)
def test_every_episode_is_the_one_that_a_plain_sampler_plays(model, memory):
    problem = problem_of(model, 3)
    network = problem.network
    controller = random_controller(model, 3, memory, zeros=0.3)
    key = 0x123456789ABCDEF

    batch = played(problem, controller, key)

    nodes = [*network.states, *network.actions, *network.next_states, *network.observations]
    rewards = np.zeros(batch.rewards.shape)
    for episode in range(32):
        steps = plain_episode(network, controller.tables, key, episode)
        for t, (values, memories) in enumerate(steps):
            drawn = batch.values[t * problem.width + problem.slots[nodes], episode]
            assert drawn.tolist() == [values[v] for v in nodes]
            assert [
                agent_values(problem, batch, agent, t)[3][episode] for agent in range(3)
            ] == memories
            rewards[t, :, episode] = [values[term] for term in network.terms]
    constants = rewards - problem.reward_scale * batch.rewards
    assert np.ptp(constants, axis=(0, 2)) == pytest.approx(0, abs=1e-5)
    assert batch.totals == pytest.approx(batch.rewards.sum(axis=1), abs=1e-5)


@pytest.mark.parametrize("shift", range(6))
def test_a_deviation_shifts_one_choice_and_leaves_the_others_their_luck(shift):
    model = random_factored(0)
    problem = problem_of(model, 3)
    controller = random_controller(model, 3, memory=3)
    before, after = (played(problem, controller, key=7) for _ in range(2))

    sampler.sample(problem.program, problem.policy(rules_of(controller)), after, 7, 1, 3, 0, shift)

    *_, action, next_memory = agent_values(problem, before, 0, 1)
    *_, new_action, new_next_memory = agent_values(problem, after, 0, 1)
    assert (new_action == (action + shift // 3) % 2).all()
    assert (new_next_memory == (next_memory + shift) % 3).all()
    assert np.array_equal(agent_values(problem, after, 1, 1), agent_values(problem, before, 1, 1))
    assert np.array_equal(after.values, before.values) == (shift == 0)


def test_returns_and_counts_are_sums_over_the_batches():
    model = random_factored(1, agents=3, discount=0.5)
    problem = problem_of(model, 3)
    controller = random_controller(model, 3)
    keys = np.array([plain_key(5, number) for number in range(2)], np.uint64).view(np.int64)
    batches = [played(problem, controller, key, problem.lanes) for key in keys.tolist()]
    counts = np.zeros((4, 3 * problem.width), np.int64)

    found = comparison.returns(
        NEVER, problem, rules_of(controller), 2 * problem.lanes, 5, np.array([1, 0, 1])
    )
    sampler.count_values(batches[0].values, 3 * np.arange(problem.width), counts)

    rewards = problem.reward_scale * np.dstack([batch.rewards for batch in batches])
    by_term = np.tensordot([1, 0.5, 0.25], rewards, 1)
    assert found == pytest.approx(np.array([by_term[1], by_term[0] + by_term[2]]), abs=1e-5)
    assert counts.reshape(-1, 3).tolist() == [
        np.bincount(row, minlength=3).tolist() for row in batches[0].values
    ]


@pytest.mark.parametrize(
    "model", [*(random_factored(seed, 3, 4, 0.9) for seed in range(8)), dp.load("sysadmin")]
)
def test_the_sampler_agrees_with_exact_values(model):
    new, old = (
        random_controller(model, 4, [3, 1, 2], seed, zeros) for seed, zeros in ((0, 0.3), (1, 1))
    )

    found = comparison.differences(
        NEVER, problem_of(model, 4), rules_of(new), rules_of(old), 2**17, 0
    )

    exact = planners.evaluate(model, new) - planners.evaluate(model, old)
    gain = Gain.of(found[0])
    assert abs(gain.mean - exact) <= 4 * gain.stderr


def test_the_reported_interval_covers_the_exact_value_as_often_as_it_should():
    errors = []
    models = list(map(random_factored, range(10)))
    for seed, model in enumerate(models * 20):
        controller = random_controller(model, 2, seed=seed)
        sampled = planners.simulate(model, controller, episodes=200, seed=seed)
        errors.append((sampled.mean - planners.evaluate(model, controller)) / sampled.stderr)

    assert 0.9 <= np.mean(np.abs(errors) < 1.96) <= 0.99
    assert abs(np.mean(errors)) < 0.25
