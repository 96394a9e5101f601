import numpy as np

import decpomdp_envs as dp
from decpomdp_envs.accessors import network_of
from planners.factored.structure import Structure
from tests.teams import tiger_pairs


def test_neighbours_and_turns_are_found_whatever_the_order_of_the_agents():
    order = np.random.default_rng(0).permutation(12).tolist()
    builder = dp.FactoredBuilder()
    for k in order:
        builder.agent(f"at{k}", 2, 1)
        builder.observation(f"at{k}", [], lambda: 0)
        builder.reward([f"at{k}", f"at{(k + 1) % 12}"], np.not_equal)

    structure = Structure(network_of(builder.build()))
    places = np.array(order)

    steps = (places[structure.nearest[:, 1:3]] - places[:, None]) % 12
    assert (steps == steps[0]).all()
    assert sorted(steps[0]) == [1, 11]
    for period in (2, 3, 4):
        assert len(set(zip(structure.phases(period), places % period, strict=True))) == period


def test_a_weak_link_does_not_come_between_partners():
    structure = Structure(network_of(tiger_pairs(5, coupling=0.02)))

    assert structure.nearest[:, 1].tolist() == [agent ^ 1 for agent in range(10)]
