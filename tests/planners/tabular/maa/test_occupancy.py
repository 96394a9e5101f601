"""Clustered occupancies against an enumeration of the joint histories."""

from collections import Counter

import numpy as np
import pytest

import decpomdp_envs as dp
from planners.tabular.maa.occupancy import NO_ACTION, OutcomeArrays, advance, first_step
from tests.support import first_situations, random_model


def rule_of(actions):
    """The form in which the search hands a rule to the kernel."""
    rule = np.array(actions, np.int32)
    rule.flags.writeable = False
    return rule


def as_dict(occupancy, states):
    cells = np.transpose(np.unravel_index(occupancy.keys, (*occupancy.types, states)))
    return dict(zip(map(tuple, cells.tolist()), occupancy.mass, strict=True))


def relabelled(masses, labels):
    """Masses of each agent's history and the state, as those of each agent's type and the state."""
    by_type = Counter()
    for (*histories, state), mass in masses.items():
        types = (labels[agent, history] for agent, history in enumerate(histories))
        by_type[*types, state] += mass
    return dict(by_type)


def conditional(masses, agent, history):
    """The distribution over the others' histories and the state."""
    given = {
        key[:agent] + key[agent + 1 :]: p for key, p in masses.items() if key[agent] == history
    }
    total = sum(given.values())
    return {key: mass / total for key, mass in given.items()}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("actions", "observations"), [((2, 3), (2, 2)), ((2, 2, 2), (2, 1, 2))])
def test_each_stage_has_the_masses_and_the_reward_of_the_histories(actions, observations, seed):
    model = random_model(seed, 3, actions, observations, 0.9, zeros=0.7, first_observations=True)
    outcomes = OutcomeArrays.of(model, 0.0)
    rng = np.random.default_rng(seed)
    masses = {(*observed, state): p for p, state, observed in first_situations(model)}
    arrival = first_step(model)

    for _ in range(3):
        by_type = relabelled(masses, arrival.labels)
        assert as_dict(arrival.occupancy, 3) == pytest.approx(by_type)
        for agent, labels in enumerate(arrival.labels):
            histories = np.flatnonzero(labels >= 0)
            first_of_type = {labels[history]: history for history in reversed(histories)}
            for history in histories:  # merging them lost nothing
                like = conditional(masses, agent, first_of_type[labels[history]])
                assert conditional(masses, agent, history) == pytest.approx(like)

        rule = rule_of(
            [rng.integers(count, size=max(arrival.occupancy.types)) for count in actions]
        )
        masses = Counter()
        earned = 0.0
        for (*types, state), mass in by_type.items():
            taken = tuple(rule[range(len(types)), types].tolist())
            for p, next_state, observed, reward in model.outcomes(state, taken):
                histories = np.multiply(types, observations) + observed
                masses[*histories.tolist(), next_state] += 0.9 * mass * p
                earned += mass * p * reward
        arrival = advance(outcomes, arrival.occupancy, rule)
        assert arrival.reward == pytest.approx(earned)


def test_a_listener_remembers_only_how_often_it_heard_each_side():
    model = dp.load("dectiger")
    outcomes = OutcomeArrays.of(model, 0.0)
    occupancy = first_step(model).occupancy

    for stage in range(1, 5):
        occupancy = advance(outcomes, occupancy, rule_of(np.zeros((2, stage)))).occupancy

        assert occupancy.types.tolist() == [stage + 1] * 2
        first_type = occupancy.keys // (2 * (stage + 1))
        assert (np.diff(np.bincount(first_type, occupancy.mass)) <= 1e-12).all()


def test_a_type_without_an_action_is_left_out():
    model = dp.load("dectiger")
    outcomes = OutcomeArrays.of(model, 0.0)
    heard = advance(outcomes, first_step(model).occupancy, rule_of([[0], [0]])).occupancy

    arrival = advance(outcomes, heard, rule_of([[0, NO_ACTION], [0, 0]]))

    assert arrival.occupancy.mass.sum() == pytest.approx(0.5)
    assert arrival.reward == pytest.approx(-2 * 0.5)
