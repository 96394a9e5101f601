"""One iteration of RS-CPI from samples against NumPy, and whole runs against known optima."""

import itertools

import numpy as np
import pytest
import scipy.sparse

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import rules_of
from planners.factored import annealing
from planners.factored import annealing_kernels as kernels
from planners.factored.settings import AnnealingSettings
from planners.factored.structure import Structure
from tests.planners.factored.problems import NEVER, agent_values, problem_of
from tests.support import random_controller
from tests.teams import random_factored

SETTINGS = AnnealingSettings(
    temperature=2.0,
    step=0.12,
    noise=0.04,
    decay=0.6,
    caution=0.0,
    trace=0.8,
    reach=1,
    episodes=128,
    memory=1,
    is_blind=False,
    period=0,
    prefix=0,
    ties=None,
)
STAGES = 3
EPISODES = 64


class OneIteration:
    """Agents 0 and 2 share rules, from random ones, and play one batch. Agent 1 does not learn."""

    def __init__(self, memory, **columns):
        model = random_factored(3, agents=3, discount=0.9)
        self.problem = problem = problem_of(model, STAGES)
        team = rules_of(random_controller(model, STAGES))
        groups = [annealing.LearningGroup([0, 2], memory, None)]
        run = annealing.AnnealingRun(SETTINGS, 1, EPISODES, np.arange(STAGES), range(STAGES), 0.0)
        self.policy, shapes = annealing._blank_policy(problem, team, groups, run)
        self.learning, (self.after,) = annealing._learning(
            problem, self.policy, groups, shapes, run, EPISODES
        )
        self.before = np.random.default_rng(0).dirichlet(np.ones(2 * memory), self.after.shape[:3])
        self.after[:] = self.before
        # Agent 0 has term 0, agent 2 has term 2, and both have term 1.
        terms = scipy.sparse.csr_array([[1, 0, 0], [0, 0, 0], [0, 0, 1], [0, 1, 0]])
        credit = annealing._credit(problem, groups, terms, SETTINGS.trace, np.random.default_rng(0))
        schedule = np.zeros((1, 6))
        for name, value in columns.items():
            schedule[0, getattr(kernels, name.upper())] = value
        self.batch = problem.batch(EPISODES)
        course = kernels.AnnealingCourse(schedule, 1, 0)
        kernels.anneal(
            problem.program, self.policy, self.batch, credit, self.learning, course, NEVER
        )

    def later_rewards(self, t):
        """`[terms, episodes]`."""
        return np.tensordot(
            (0.9 * SETTINGS.trace) ** np.arange(STAGES - t), self.batch.rewards[t:], 1
        )

    def sums(self, temperature):
        """The weights and the weighted utilities of all choices. The first baselines are 0."""
        weights, totals = np.zeros((2, *self.before.shape))
        memories = self.before.shape[2]
        for t, agent in itertools.product(range(STAGES), (0, 2)):
            utilities = scores = self.later_rewards(t)[[agent, 1]].sum(axis=0)
            if temperature:
                powers = (1 + temperature * scores.clip(max=3) / 32) ** 32
                utilities = (powers - 1) / temperature
            observation, memory, action, next_memory = agent_values(
                self.problem, self.batch, agent, t
            )
            entries = (t, observation, memory, action * memories + next_memory)
            np.add.at(weights, entries, 0.9**t)
            np.add.at(totals, entries, 0.9**t * utilities)
        return weights, totals

    def laid_out(self, array):
        """The entries of an array over the policy, as `[stage, observation, memory, choice]`."""
        *rows, choices = self.before.shape
        padded = 1 << (choices - 1).bit_length()
        entries = array[self.policy.first[0, 0] :][: np.prod(rows) * padded]
        return entries.reshape(*rows, padded)[..., :choices]


def excess(weights, totals):
    """How much more each choice got than its rule's mean would give it, and the rule's weight."""
    rule_weights = weights.sum(axis=3, keepdims=True)
    means = totals.sum(axis=3, keepdims=True) / rule_weights.clip(min=1e-9)
    return totals - weights * means, rule_weights


@pytest.mark.parametrize("memory", [1, 3])  # a small table is summed in another way
@pytest.mark.parametrize(("temperature", "caution"), [(0, 0), (2, 0), (2, 0.5), (4, 1)])
def test_a_greedy_step_is_the_plain_one(memory, temperature, caution):
    iteration = OneIteration(memory, temperature=temperature, caution=caution, step=0.2, decay=0.5)

    weights, totals = iteration.sums(temperature)
    assert iteration.laid_out(iteration.learning.sums[:, 0]) == pytest.approx(0.5 * weights)
    assert iteration.laid_out(iteration.learning.sums[:, 1]) == pytest.approx(
        0.5 * totals, rel=1e-4, abs=1e-4
    )

    gains, rule_weights = excess(weights, totals)
    shares = weights / rule_weights.clip(min=1e-9)
    priors = 0.01 * rule_weights / (2 * memory)
    advantages = gains / (weights + priors).clip(min=1e-9) * shares**caution
    advantages[weights == 0] = -np.inf
    is_used = rule_weights[..., 0] > 0
    targets = ((iteration.after - 0.8 * iteration.before) / 0.2)[is_used]
    chosen = targets.argmax(axis=1)
    assert targets == pytest.approx(np.eye(2 * memory)[chosen])
    # Equal choices differ by rounding, so the advantages are compared, and not their places.
    assert advantages[is_used][np.arange(chosen.size), chosen] == pytest.approx(
        advantages[is_used].max(axis=1), abs=1e-4
    )
    assert (iteration.after[~is_used] == iteration.before[~is_used]).all()


def test_a_gradient_step_is_the_plain_one():
    iteration = OneIteration(memory=3, ascent=2.0)

    gains, rule_weights = excess(*iteration.sums(0))
    growth = 2 * gains / (rule_weights * iteration.before + 1)
    grown = iteration.before * (1 + growth.clip(-0.5, 0.5))
    assert iteration.after == pytest.approx(grown / grown.sum(axis=3, keepdims=True), abs=1e-5)


def test_the_sampler_gets_the_rules_with_a_share_of_random_choices():
    iteration = OneIteration(memory=3, noise=0.3)

    mixed = 0.7 * iteration.before + 0.3 / 6
    assert iteration.laid_out(iteration.policy.threshold) / 2**31 == pytest.approx(
        mixed.cumsum(axis=3)
    )


def test_a_baseline_is_a_running_mean_of_the_later_rewards_from_its_state():
    iteration = OneIteration(memory=1)

    problem = iteration.problem
    edge_start, edges, first_key = problem.baseline_keys
    expected = np.zeros(iteration.learning.baseline.shape)
    for t, term in itertools.product(range(STAGES), range(3)):
        slots, strides = edges[edge_start[term] : edge_start[term + 1]].T
        keys = first_key[term] + strides @ iteration.batch.values[t * problem.width + slots]
        for key, later in zip(keys[:32], iteration.later_rewards(t)[term, :32], strict=True):
            expected[t, key] += 0.28 * (later - expected[t, key])
    assert iteration.learning.baseline == pytest.approx(expected, abs=1e-5)


def annealed(model, team, groups, settings, window, seed=0):
    stages = team[0].stages
    problem = problem_of(model, stages)
    run = annealing.AnnealingRun(settings, 100, 128, np.arange(stages), window, blur=1.0)
    credit = Structure(problem.network).credit(2)
    return annealing.anneal(NEVER, problem, team, groups, credit, run, np.random.default_rng(seed))


def test_a_high_temperature_finds_the_joint_action_that_the_mean_rejects():
    """Two agents earn 8 by both taking action 0, and lose 12 if only one does."""
    builder = dp.FactoredBuilder()
    for name in "ab":
        builder.agent(name, 3, 1)
        builder.observation(name, [], lambda: 0)
    builder.reward(["a", "b"], lambda *actions: (0, -12, 8)[actions.count(0)])
    model = builder.build()
    team = rules_of(random_controller(model, 1, memory=1))
    groups = [annealing.LearningGroup([agent], 1, None) for agent in range(2)]

    def successes(temperature):
        settings = SETTINGS._replace(temperature=temperature)
        teams = (annealed(model, team, groups, settings, range(1), seed) for seed in range(20))
        return sum(planners.evaluate(model, dp.Controller(found)) == 8 for found in teams)

    assert successes(0.0) < 10 < successes(4.0)


def test_only_the_groups_and_the_stages_of_the_window_learn():
    model = dp.load("sysadmin", params={"agents": 2})
    before = random_controller(model, 3, memory=1, zeros=1)
    team = rules_of(before)

    found = annealed(model, team, [annealing.LearningGroup([0], 1, team[0])], SETTINGS, range(1, 2))

    after = dp.Controller(found)
    assert found[1] is team[1]
    assert (after.tables[0][::2] == before.tables[0][::2]).all()
    assert planners.evaluate(model, after) > planners.evaluate(model, before)
