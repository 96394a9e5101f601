"""Best responses, cross-play and the report of `diagnose`, against enumeration."""

import itertools
import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import rules_of
from planners.diagnosis.best_response import responded
from planners.runtime.objective import Objective
from planners.runtime.task import Task
from tests.strangers import Guess
from tests.support import random_controller, random_model
from tests.tasks import deterministic_controllers, random_task


def history_tables():
    """Every deterministic policy for three decisions, two actions and two observations."""
    for first, *later in itertools.product(range(2), repeat=7):
        table = np.zeros((3, 3, 2, 2, 2))
        table[0, :, :, first, 0] = table[1:, 2, :, 0, 0] = 1
        for seen in range(2):
            table[1, seen, :, later[seen], seen] = 1
            for memory in range(2):
                table[2, seen, memory, later[2 + 2 * memory + seen], 0] = 1
        yield table


@pytest.mark.parametrize(("seed", "agent"), [(0, 0), (1, 1), (2, 2)])
def test_a_best_response_equals_enumeration(seed, agent):
    model = random_model(seed, actions=(2, 2, 2), observations=(2, 2, 2), discount=0.9)
    controller = random_controller(model, 3, seed=seed, zeros=0.6)
    before, after = controller.tables[:agent], controller.tables[agent + 1 :]
    best = max(
        planners.evaluate(model, dp.Controller([*before, table, *after]))
        for table in history_tables()
    )

    result = planners.best_response(model, controller, agent)

    assert (result.value, result.optimal) == (pytest.approx(best, abs=1e-12), True)
    kept = [
        ours == theirs
        for ours, theirs in zip(*map(rules_of, (controller, result.controller)), strict=True)
    ]
    assert kept == [other != agent for other in range(3)]


def test_a_best_response_keeps_the_masks():
    model = random_task(3, ends=True, masks=True)
    every = deterministic_controllers(model, 2)
    best = max(
        planners.evaluate(model, team)
        for team in every
        if rules_of(team)[1] == rules_of(every[0])[1]
    )

    assert planners.best_response(model, every[0]).value == pytest.approx(best)


def test_a_response_among_too_many_beliefs_is_not_called_proven(monkeypatch):
    monkeypatch.setattr("planners.tabular.responses.staged._MAX_ENTRIES", 50_000)
    monkeypatch.setattr("planners.diagnosis.best_response._ENTRIES", (1e3,))
    controller = random_controller(model := random_model(0), 12)

    result = planners.best_response(model, controller)

    assert (result.value > planners.evaluate(model, controller), result.optimal) == (True, False)


@pytest.mark.slow
def test_a_response_over_an_infinite_horizon_matches_that_of_a_long_one():
    model = random_model(0, discount=0.3)
    controller = random_controller(model, 3, zeros=0.8, loop_to=1)

    result = planners.best_response(model, controller, 1)

    assert result.value == planners.evaluate(model, result.controller, horizon=math.inf)
    assert result.value == pytest.approx(
        planners.best_response(model, controller, 1, horizon=7).value, abs=2e-3
    )


def always(model, *actions):
    shapes = zip(model.observations, model.actions, actions, strict=True)
    return dp.Controller(
        [
            np.tile(np.eye(len(names))[action][:, None], (1, len(observations) + 1, 1, 1, 1))
            for observations, names, action in shapes
        ],
        model=model,
    )


def test_cross_play_pairs_agent_0_with_the_others():
    model = dp.load("climbing")

    matrix = planners.cross_play(model, [always(model, action, action) for action in range(3)])

    assert np.array_equal(matrix, model.expected_reward.reshape(3, 3))


def test_cross_play_keeps_loops_of_different_lengths():
    model = random_model(0, discount=0.5)
    teams = [random_controller(model, stages, seed=stages, zeros=1, loop_to=1) for stages in (3, 4)]

    assert planners.cross_play(model, teams) == pytest.approx(
        planners.cross_play(model, teams, horizon=50)
    )


def test_a_pair_at_the_middle_of_climbing_is_an_equilibrium_4_below_the_optimum(cli, tmp_path):
    always(dp.load("climbing"), 1, 1).save(path := tmp_path / "stuck.json")

    assert "it is an equilibrium 4 below the optimum\n" in cli("diagnose", "climbing", path).out


def test_independent_runs_on_lever_fail_in_cross_play(cli, tmp_path):
    paths = [tmp_path / f"{seed}.json" for seed in range(3)]
    for seed, path in enumerate(paths):
        options = {"restarts": 1, "temperatures": 0}
        planners.solve(
            "lever", 1, memory=1, planner="rscpi", options=options, seed=seed
        ).controller.save(path)

    matrix = np.array(cli("diagnose", "lever", *paths, "--json").json["cross_play"])

    assert (matrix.diagonal().min() >= 0.9, matrix.min()) == (True, 0)


def test_the_matrix_is_drawn_with_names_as_text(cli, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    always(dp.load("climbing"), 0, 0).save("$a<b$.json")

    run = cli("diagnose", "climbing", "$a<b$.json", "$a<b$.json", "--out", "matrix.svg")

    assert ("it reaches the optimum" in run.out, "Cross-play" in run.out) == (True, True)
    assert "$a&lt;b$.json" in (tmp_path / "matrix.svg").read_text()


def test_each_command_labels_a_value_on_an_estimate(cli, tmp_path):
    model = tmp_path / "guess.npz"
    controller = tmp_path / "guess.json"
    dp.save(dp.DecPOMDP.from_env(Guess(), lambda env: env.door, budget=300), model)

    for command, *rest in (
        ("solve", "--horizon", 1, "--out", controller),
        ("evaluate", controller),
        ("simulate", controller, "--episodes", 10),
        ("bound", "--horizon", 1),
        ("diagnose", controller),
    ):
        assert "(an estimate)" in cli(command, model, *rest).out
        assert cli(command, model, *rest, "--json").json["estimated"]


def doors():
    """The pair gets out once both choose the same door. Door 1 costs more."""

    def step(place, actions):
        yield 1.0, "out" if actions[0] == actions[1] else "in", (0, 0), -1.0 - actions[0]

    model = dp.DecPOMDP.from_rules({"in": 1.0}, step, actions=[2, 2], terminal="out".__eq__)
    return model, lambda *actions: dp.Controller(always(model, *actions).tables, loop_to=0)


def test_cross_play_has_nan_where_a_mixed_team_never_finishes():
    model, team = doors()

    matrix = planners.cross_play(model, [team(0, 0), team(1, 1)])

    assert np.array_equal(matrix, [[-1, np.nan], [np.nan, -2]], equal_nan=True)


@pytest.mark.slow
def test_diagnose_reports_teams_that_never_finish(cli, tmp_path):
    pytest.importorskip("matplotlib")
    model, team = doors()
    paths = [tmp_path / name for name in ("doors.npz", "agreed.json", "split.json")]
    dp.save(model, paths[0])
    team(0, 0).save(paths[1])
    team(0, 1).save(paths[2])

    fields = cli("diagnose", *paths, "--time-limit", 0.2, "--json").json
    run = cli("diagnose", paths[0], paths[2], "--time-limit", 0.2, "--out", tmp_path / "a.svg")

    assert fields["cross_play"] == [[-1, None], [-1, None]]
    assert [report["value"] for report in fields["controllers"]] == [-1, None]
    assert "this controller may never finish" in run.out
    assert "no end" in (tmp_path / "a.svg").read_text()


def test_the_diagnoses_take_the_average_reward():
    model = dp.load("climbing")
    teams = [dp.Controller(always(model, action, action).tables, loop_to=0) for action in range(3)]
    payoff = model.expected_reward.reshape(3, 3)

    task = Task(model, math.inf, objective=Objective(average=True), initial=teams[2], effort=0.05)

    response = responded(task, 0)

    assert planners.cross_play(model, teams, average=True) == pytest.approx(payoff)
    assert response.value == pytest.approx(payoff[:, 2].max())
