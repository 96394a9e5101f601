"""Two numbers that pin a model, computed plainly from its public `outcomes`."""

import itertools
from collections import defaultdict

import numpy as np


def random_value(model, horizon=5):
    """The undiscounted value when every agent picks its actions uniformly."""
    joint_actions = model.expected_reward.shape[0]
    belief, total = np.array(model.start), 0.0
    moves = {}
    for _ in range(horizon):
        following = np.zeros_like(belief)
        for state in np.flatnonzero(belief).tolist():
            if state not in moves:
                rows = [row for a in range(joint_actions) for row in model.outcomes(state, a)]
                chances, targets, _, rewards = zip(*rows, strict=True)
                moves[state] = np.array(chances), np.array(targets), np.dot(chances, rewards)
            chances, targets, reward = moves[state]
            total += belief[state] * reward / joint_actions
            np.add.at(following, targets, belief[state] * chances / joint_actions)
        belief = following
    return total


def reactive_value(model, horizon=5):
    """The undiscounted value when agent `i` plays `(observation + stage + i) % actions`."""
    unseen = tuple(map(len, model.observations))
    situations = {(state, unseen): p for state, p in enumerate(model.start) if p}
    total = 0.0
    for stage in range(horizon):
        following = defaultdict(float)
        for (state, seen), chance in situations.items():
            actions = [
                (observation + stage + agent) % len(names)
                for agent, observation, names in zip(itertools.count(), seen, model.actions)
            ]
            for p, next_state, observations, reward in model.outcomes(state, actions):
                total += chance * p * reward
                following[next_state, observations] += chance * p
        situations = following
    return total


def check_values(model):
    return random_value(model), reactive_value(model)


def assert_same_numbers(model, other, tolerance):
    """Both have the same start and outcomes, and the same names for actions and observations."""
    assert (model.actions, model.observations) == (other.actions, other.observations)
    np.testing.assert_allclose(model.start, other.start, rtol=0, atol=tolerance)
    for ours, theirs in zip(model._outcomes, other._outcomes, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)
