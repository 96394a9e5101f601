import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.diagnosis.best_response import responded
from planners.runtime.task import Task
from tests.teams import tiger_pairs


def pairs_with_a_fool(coupling):
    """All listen, but agent 5 opens a door blindly, which costs its pair 44 more at each stage."""
    model = tiger_pairs(6, coupling)
    listen, door = model.actions[0][:2]
    rule = dp.Controller.from_rule(model, lambda k, *_: door if k == 5 else listen, horizon=2)
    return model, rule


@pytest.mark.slow
def test_a_sampled_response_mends_the_fool_and_no_one_else():
    model, team = pairs_with_a_fool(0.01)
    result = responded(Task(model, 2, initial=team, effort=0.3), 5)

    changed = [
        not np.array_equal(*pair)
        for pair in zip(result.controller.tables, team.tables, strict=True)
    ]
    assert np.flatnonzero(changed).tolist() == [5]
    assert (result.estimated, result.optimal) == (True, False)
    assert result.value == pytest.approx(-24)
    assert result.settings["gain"] == pytest.approx(88, abs=4 * result.settings["gain_stderr"])


@pytest.mark.parametrize("coupling", [0.0, 0.01])
def test_cross_play_has_errors_only_where_it_samples(coupling):
    model, team = pairs_with_a_fool(coupling)
    wise = dp.Controller.from_rule(model, lambda *_: model.actions[0][0], horizon=2)

    values, errors = planners.cross_play(model, [team, wise], return_stderr=True, episodes=2000)

    assert np.all(np.abs(values - [-112, -24]) <= 4 * errors + 1e-9)
    assert (errors[0, 0] > 0) == (coupling > 0)
    assert values[0, 0] == values[1, 0]  # the same team meets the same luck


@pytest.mark.slow
@pytest.mark.parametrize("coupling", [0.0, 0.01])
def test_diagnose_names_the_agent_that_could_gain_most(cli, tmp_path, coupling):
    model, team = pairs_with_a_fool(coupling)
    dp.save(model, tmp_path / "m.npz")
    team.save(tmp_path / "c.json")
    run = ("diagnose", tmp_path / "m.npz", tmp_path / "c.json")
    if coupling:  # this only cuts the team's plan short; sampled responses have a budget of work
        run += ("--time-limit", 0.5)

    (report,) = cli(*run, "--json").json["controllers"]

    assert report["most_to_gain"][0] == 5
    assert "agent 5 alone gains" in cli(*run, tmp_path / "c.json").out


@pytest.mark.slow
def test_memory_that_is_not_used_is_told_from_memory_that_is_missing(cli, tmp_path):
    env = dp.parallel_env("dectiger", 3, encoding="index")
    listen = np.eye(3)[0]
    planners.extract(env, lambda *_: (listen, None)).save(tmp_path / "mlp.json")
    planners.extract(env, lambda _, seen, past: (listen, (past, seen))).save(tmp_path / "gru.json")
    run = ("diagnose", "dectiger", "--json", tmp_path / "mlp.json")

    reactive, recurrent = cli(*run, tmp_path / "gru.json").json["controllers"]
    (declared,) = cli(*run, "--recurrent").json["controllers"]

    assert "more memory" in reactive["verdict"]
    assert reactive["gap_of_unused_memory"] == 0
    for report in (recurrent, declared):
        assert "memory that it does not use" in report["verdict"]
        assert "more memory" not in report["verdict"]
        assert report["gap_of_unused_memory"] == pytest.approx(reactive["gap_of_missing_memory"])
