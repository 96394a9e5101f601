"""Best responses against exact evaluation, and `auto` on tasks that need them."""

import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import rules_of
from planners.runtime.budget import Budget
from planners.tabular.bounds.informed import informed_bound
from planners.tabular.merging import merged_choices
from planners.tabular.responses import ascent, staged, stationary
from planners.tabular.responses.folding import Dynamics
from tests.memory_tasks import parity
from tests.support import (
    PUBLIC_FILES,
    enumerate_optimum,
    needs_public_files,
    random_controller,
    random_model,
    solve_until,
)

NEVER = np.zeros(1, np.int64)


@pytest.mark.parametrize("entries", [math.inf, 10_000])
@pytest.mark.parametrize(("agent", "zeros"), [(0, 1), (1, 0.5), (2, 1)])
def test_a_response_earns_what_it_promises_even_if_beliefs_are_left_out(entries, agent, zeros):
    sizes = {"actions": (2, 3, 2), "observations": (2, 1, 2)}
    model = random_model(4, **sizes, discount=0.9, first_observations=True, zeros=0.6)
    team = list(rules_of(random_controller(model, 6, (2, 1, 3), zeros=zeros)))
    dynamics = Dynamics.of(model, 0.0)
    rng = np.random.default_rng(0)
    effort = staged.Effort(Budget(None), lambda: False, entries, rng)

    layers, promised = staged.best_response(dynamics, team, agent, effort)

    team[agent] = merged_choices(
        layers, dynamics.actions[agent], dynamics.observations[agent]
    ).rules(rng)
    assert planners.evaluate(model, dp.Controller(team)) == pytest.approx(promised)


def test_a_climb_keeps_to_the_memory_and_knows_its_value():
    model = dp.load("dectiger")
    memory = (3, 2)

    found = ascent.climb(
        NEVER, Dynamics.of(model, 0.0), ascent.ClimbOrder(None, 4, memory, 1e-9, 0, 3e4, 0)
    )

    controller = dp.Controller([choices.rules() for choices in found.best.choices])
    assert found.best.fits(memory)
    assert planners.evaluate(model, controller) == pytest.approx(found.best.value)


@pytest.mark.slow
def test_a_graph_reaches_the_known_value_of_the_tiger():
    """Kaelbling, Littman and Cassandra's tiger is worth 19.37 at discount 0.95."""
    moves = [np.eye(2), *[np.full((2, 2), 0.5)] * 2]
    sounds = [[[0.85, 0.15], [0.15, 0.85]], *moves[1:]]
    rewards = [[-1, -1], [-100, 10], [10, -100]]
    model = dp.DecPOMDP.from_arrays(
        moves, sounds, rewards, [0.5, 0.5], actions=[3], observations=[2], discount=0.95
    )

    result = solve_until(19.37, model, math.inf)
    graph = stationary.improve(NEVER, Dynamics.of(model, 0.0), None, 30, 2e5, 0)

    alone = dp.Controller([graph.choices(3).rules()], loop_to=0)
    assert planners.evaluate(model, alone) == pytest.approx(19.3714, abs=1e-3)
    assert 19.37 <= result.value <= informed_bound(model, math.inf, 0.0, Budget(None))


@pytest.mark.parametrize("seed", range(4))
def test_the_informed_bound_is_the_optimum_up_to_horizon_2_and_above_it_later(seed):
    settings = {"discount": 0.9, "first_observations": seed % 2 == 1}
    model = random_model(seed, actions=(2,), observations=(2,), **settings)

    bounds = [informed_bound(model, horizon, 0.0, Budget(None)) for horizon in (1, 2, 3)]

    assert bounds[0] == pytest.approx(enumerate_optimum(model, 1))
    assert bounds[1] == pytest.approx(enumerate_optimum(model, 2))
    assert (
        planners.solve(model, 3, planner="exact").value - 1e-9
        <= bounds[2]
        <= planners.solve_mdp(model, 3).value
    )


@pytest.mark.parametrize(
    ("model", "horizon", "memory"),
    [
        (parity(12), 13, (2, 2)),
        (dp.load("delayed-cue", params={"cues": 8, "delay": 5}), 7, (8, 8)),
        (dp.load("trade-comm", params={"items": 4}), 3, None),
    ],
)
def test_auto_creates_the_memory_and_ends_with_a_proof(model, horizon, memory):
    result = planners.solve(model, horizon)

    assert (result.value, result.optimal) == (pytest.approx(1), True)
    assert memory in (None, result.controller.memory)


@pytest.mark.slow
def test_a_large_memory_is_unequal_where_only_one_agent_needs_it():
    def step(state, actions):
        stage, cue = state
        if stage == 0:
            return [(1 / 80, (1, shown), (shown, "-"), 0) for shown in range(80)]
        return [(1, (min(stage + 1, 4), cue), ("-", "-"), stage == 3 and actions == (cue, 1))]

    result = planners.solve(dp.DecPOMDP.from_rules({(0, 0): 1}, step, actions=[80, 2]), 4)

    assert (result.value, result.controller.memory) == (pytest.approx(1), (80, 1))


@pytest.mark.slow
def test_a_convention_for_all_agents_is_found():
    model = dp.load("switch-riddle", params={"agents": 4})

    assert solve_until(0.7747, model, 10, seed=2).value >= 0.7747


@needs_public_files
@pytest.mark.slow
def test_hallway_lies_between_its_published_bounds():
    model = dp.load(PUBLIC_FILES / "wild" / "hallway.pomdp")

    assert 0.9 <= solve_until(0.9, model, math.inf).value <= 1.149
    assert 1 <= informed_bound(model, math.inf, 0.0, Budget(None)) <= 1.19


def test_a_graph_is_the_same_when_its_backups_are_made_in_pieces():
    dynamics = Dynamics.of(random_model(0, actions=(3,), observations=(2,), discount=0.9), 0.0)
    whole = stationary.improve(NEVER, dynamics, None, 10, 3e4, 0)

    pieces = stationary.improve(NEVER, dynamics, None, 10, 3e4, 0, piece_operations=500)

    assert all(map(np.array_equal, whole, pieces))


def test_a_graph_stops_in_the_middle_of_a_round(monkeypatch):
    dynamics = Dynamics.of(random_model(0, actions=(3,), observations=(2,), discount=0.9), 0.0)
    base = stationary.improve(NEVER, dynamics, None, 10, 1, 0)
    stop = np.zeros(1, np.int64)
    successors = stationary.beliefs.successors
    backups = []

    def stopping(*arguments):
        backups.append(arguments)
        stop[0] = len(backups) >= 3
        return successors(*arguments)

    monkeypatch.setattr(stationary.beliefs, "successors", stopping)

    assert stationary.improve(stop, dynamics, base, 10, 1e6, 0) is base
    assert len(backups) == 3
