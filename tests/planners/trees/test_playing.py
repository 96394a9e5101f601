"""The compiled player, against the policy that users run."""

import math

import numpy as np
import pytest

from decpomdp_envs.foreign.reading import read
from decpomdp_envs.trees.features import Feature, FeatureKind, Inputs
from decpomdp_envs.trees.rules import Branch, Leaf, TreeRules
from decpomdp_envs.trees.running import TreeAgent
from planners.trees.copies import ForeignCopies, Roster
from planners.trees.forest import Tree
from planners.trees.playing import EpisodeJob, Quota
from planners.trees.racing import winner
from planners.trees.sampling import Allowance, Sampling
from planners.trees.translating import RuleWriter, policies_of, tree_of
from tests.planners.trees.tasks import Larger, Unlike


def copies_of(env, memory=1):
    foreign = read(env, "sum")
    return ForeignCopies(foreign, Roster.of(foreign, None, memory))


def random_rules(roster, agent, rng):
    """Deterministic rules that test every kind of input."""
    layout = Inputs(len(roster.entries[agent]))
    tests = [
        (Feature(FeatureKind.DIFFERENCE, 0, 1), 0.0),
        (Feature(FeatureKind.VALUE, layout.entries + 1), 0.0),
        (Feature(FeatureKind.VALUE, layout.stage), 1.0),
        (Feature(FeatureKind.EQUALS, layout.last_action, 1), 0.0),
        (Feature(FeatureKind.EQUALS, layout.memory, 1), 0.0),
        (Feature(FeatureKind.EQUALS, layout.agent, 2), 0.0),
    ]

    def node(depth):
        if depth < len(tests):
            return Branch(*tests[depth], node(depth + 1), node(depth + 1))
        first, second = rng.permutation(len(roster.actions[agent]))[:2]
        return Leaf(((first, 1.0), (second, 0.0)), (([None, 0, 1][rng.integers(3)], 1.0),))

    return TreeRules(node(0), roster.entries[agent].names, roster.actions[agent], 2)


@pytest.mark.parametrize("seed", range(3))
def test_the_kernel_acts_as_the_deployed_agents_do(seed):
    copies = copies_of(Unlike(), memory=2)
    roster = copies.roster
    team = tuple(random_rules(roster, agent, np.random.default_rng(seed)) for agent in range(3))

    batch = copies.play(EpisodeJob(policies_of(team, roster), math.inf, Quota(400, 400), seed))

    inputs, allowed, _, chosen, acting = batch.decisions
    assert acting.sum(axis=0).tolist() == [200, 300, 300]
    for number, rules in enumerate(team):
        agent = TreeAgent(rules, number)
        size = len(rules.entries)
        for step in np.flatnonzero(acting[:, number]):
            if batch.stages[step] == 0:
                agent.reset()
            action = agent.decide(inputs[step, number, :size], allowed[step, number, :size], 0.5)
            assert action == chosen[step, number, 0]


def test_wording_gives_back_rules_that_act_alike():
    copies = copies_of(Unlike(), memory=2)
    roster = copies.roster
    team = tuple(random_rules(roster, agent, np.random.default_rng(0)) for agent in range(3))
    job = EpisodeJob(policies_of(team, roster), math.inf, Quota(400, 400), 0)
    decisions = copies.play(job).decisions

    worded = []
    for agent, rules in enumerate(team):
        inputs, allowed, *_ = decisions.at(decisions.of(np.array([agent])))
        worded.append(RuleWriter(roster, agent, inputs, allowed).rules(tree_of(rules, roster), 1.0))

    again = copies.play(job._replace(team=policies_of(tuple(worded), roster))).decisions
    assert np.array_equal(again.chosen[..., 0], decisions.chosen[..., 0])
    assert all(rules.leaves <= 32 for rules in worded)  # one agent never needs the last test


@pytest.mark.parametrize(
    ("sharpness", "actions"),
    [(1.0, ((2, 0.75), (0, 0.25))), (2.0, ((2, 0.9), (0, 0.1))), (math.inf, ((2, 1.0),))],
)
def test_a_leaf_has_round_probabilities(sharpness, actions):
    roster = copies_of(Unlike()).roster
    wording = RuleWriter(roster, 1, np.zeros((1, roster.layout.width), "f"), np.ones((1, 3), bool))

    rules = wording.rules(Tree.constant(np.log([0.25, 0.01, 0.74])), sharpness)

    assert rules.root.actions == actions


def test_a_race_finds_the_best_and_prefers_the_earlier_of_equals():
    copies = copies_of(Larger())
    says = [Leaf(((action, 1.0),)) for action in range(2)]

    def team(*test):
        return (TreeRules(Branch(*test, says[1], says[0]), ("a", "b"), ("0", "1")),)

    fair = team(Feature(FeatureKind.VALUE, 0), 0.5)
    best = team(Feature(FeatureKind.DIFFERENCE, 0, 1), 0.0)
    as_good = team(Feature(FeatureKind.DIFFERENCE, 0, 1), 1e-12)
    sampling = Sampling(lambda jobs: list(map(copies.play, jobs)), 1, math.inf)
    rng = np.random.default_rng(0)

    found = winner([fair, best, as_good], copies.roster, Allowance(sampling, 1500), 1.0, rng)

    assert found == best
    assert sampling.spent == copies.foreign.env.calls <= 1500
    assert winner([fair, best], copies.roster, Allowance(sampling, 6), 1.0, rng) is None
