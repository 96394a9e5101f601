"""The factored built-ins, against figures that others computed or that arithmetic gives."""

import numpy as np
import pytest

import decpomdp_envs as dp
import planners


def open_loop(model, actions):
    """`actions` is `[stage, agent]`."""
    tables = []
    for agent, sequence in enumerate(np.transpose(actions)):
        by_stage = np.eye(len(model.actions[agent]))[sequence]
        tables.append(
            by_stage[:, None, None, :, None].repeat(len(model.observations[agent]) + 1, 1)
        )
    return dp.Controller(tables)


def assert_mean(model, controller, expected, rounding=0.0):
    estimate = planners.simulate(model, controller, episodes=4000)
    assert abs(estimate.mean - expected) <= 4 * estimate.stderr + rounding


@pytest.mark.parametrize(
    ("name", "agents", "horizon", "optimum"),
    [
        ("fire-fighting-graph", 2, 3, -5.806354),
        ("fire-fighting-graph", 3, 2, -5.213685),
        ("aloha", 3, 3, -3.384),
    ],
)
def test_exact_search_gives_the_published_optimum(name, agents, horizon, optimum):
    model = dp.load(name, params={"agents": agents})

    result = planners.solve(model, horizon, planner="exact")

    assert (result.value, result.optimal) == (pytest.approx(optimum, abs=1e-6), True)
    assert planners.reference(model, horizon) == planners.reference(model.flatten(), horizon)
    assert planners.reference(model, horizon).value == optimum


def test_other_numbers_or_another_discount_have_no_reference():
    assert planners.reference(dp.load("aloha", discount=0.9), 3) is None
    assert planners.reference(dp.load("sysadmin"), 3) is None
    assert (
        "centralised"
        in planners.reference(dp.load("fire-fighting-graph", 0.99, {"agents": 64}), 10).method
    )
    assert planners.reference(dp.load("wireless-access", 0.7), 10).value == pytest.approx(
        24 * 0.241
    )


def test_sixty_four_crews_that_always_go_left():
    model = dp.load("fire-fighting-graph", 0.99, {"agents": 64})

    assert_mean(model, open_loop(model, np.zeros((10, 64), int)), -76.1, rounding=0.05)


def test_a_hundred_islands_that_swap_roles_at_the_second_step():
    model = dp.load("aloha", params={"agents": 100})

    assert_mean(
        model, open_loop(model, (np.arange(100) + (np.arange(9) == 1)[:, None]) % 2), -714.28
    )


def test_two_users_that_take_turns_at_each_access_point():
    model = dp.load("wireless-access", 0.7)
    tables = []
    for user, actions in enumerate(model.actions):
        row, column, turn = np.unravel_index(user, (3, 4, 2))
        table = np.zeros((10, 5, 1, len(actions), 1))
        for stage, seen in np.ndindex(10, 5):
            slot = {1: "second", 2: "first", 3: "first"}.get(seen)
            sends = slot and stage % 2 == turn and row < 2 and column < 3
            table[
                stage, seen, 0, actions.index(f"{slot}-to-{3 * row + column}" if sends else "wait")
            ] = 1
        tables.append(table)

    assert_mean(model, dp.Controller(tables), 24 * 0.3161, rounding=0.002)


def test_a_machine_that_is_left_alone_for_two_steps():
    model = dp.load("sysadmin")

    value = planners.evaluate(model, open_loop(model, np.zeros((2, 3), int)))

    assert value == pytest.approx(3 * 0.6 * (0.6 * 0.9 + 0.4 * 0.6))


def test_a_dead_and_a_faulty_neighbour_spread_faults():
    flat = dp.load("sysadmin").flatten()
    outcomes = flat.outcomes(flat.states.index("good_idle_dead_loaded_faulty_done"), (0, 0, 1))

    faulty = sum(p for p, state, _, _ in outcomes if flat.states[state].startswith("faulty"))

    assert faulty == pytest.approx(0.4 + (0.2 + 0.5) / 2)
    assert all(flat.states[state].endswith("dead_idle_good_idle") for _, state, _, _ in outcomes)


@pytest.mark.parametrize("name", ["fire-fighting-graph", "aloha", "sysadmin"])
def test_any_size_builds_and_a_huge_one_is_refused_at_once(name):
    assert [dp.load(name, params={"agents": n}).flatten().num_agents for n in (1, 2)] == [1, 2]
    with pytest.raises(dp.TooLargeError, match="agents"):
        dp.load(name, params={"agents": 10**12})
