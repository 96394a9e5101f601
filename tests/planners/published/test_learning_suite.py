import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.published.learning_suite import FOLDER
from planners.search.simple_teams import uniform_controller

SUITE = planners.learning_suite()


@pytest.mark.parametrize("task", SUITE, ids=lambda task: task.name)
@pytest.mark.slow
def test_the_controllers_earn_the_stated_values(task):
    memoryless = dp.Controller.load(FOLDER / f"{task.name}-memoryless.json")
    controllers = (uniform_controller(task.model, task.horizon), memoryless, task.controller)

    for controller, stated in zip(
        controllers, (task.random, task.memoryless, task.best), strict=True
    ):
        if task.stderr:
            found = planners.simulate(task.model, controller, episodes=2000)
            assert found.mean == pytest.approx(stated, abs=4 * found.stderr)
        else:
            assert planners.evaluate(task.model, controller) == pytest.approx(stated)
    assert max(memoryless.memory) == 1
    assert task.controller.stages == task.horizon
    assert task.random < task.best <= task.bound + 1e-9
    assert task.memoryless <= task.best + 1e-9
    assert (task.score(task.random), task.score(task.best)) == (0, 1)
    if not task.stderr and (published := planners.reference(task.model, task.horizon)):
        assert task.best >= published.value - 0.006


def test_memory_pays_in_its_group():
    groups = [planners.learning_suite(group) for group in ("coordination", "memory", "teams")]

    assert sum(groups, ()) == SUITE
    assert all(task.score(task.memoryless) < 0.99 for task in groups[1])
    with pytest.raises(dp.InputError, match="did you mean 'memory'"):
        planners.learning_suite("Memory")


def test_scores_come_by_run_and_task():
    first, second = SUITE[0], SUITE[3]
    runs = {second.name: [second.random] * 3, first.name: [first.best, first.best, first.random]}
    scores = SUITE.scores({"PPO": runs})

    assert scores["PPO"].tolist() == [[1, 0], [1, 0], [0, 0]]
    with pytest.raises(dp.InputError, match="as many runs"):
        SUITE.scores({"PPO": runs, "QMIX": {first.name: [0]}})


def test_rliable_takes_the_scores():
    library, metrics = (
        pytest.importorskip(f"rliable.{module}") for module in ("library", "metrics")
    )
    scores = SUITE.scores({"best": {task.name: [task.best] * 3 for task in SUITE}})

    means, _ = library.get_interval_estimates(
        scores, lambda runs: np.array([metrics.aggregate_iqm(runs)]), reps=10
    )
    assert means["best"] == pytest.approx([1])


@pytest.mark.parametrize(
    ("name", "params", "horizon"),
    [("delayed-cue", {"cues": 3, "delay": 1}, 7), ("delayed-cue", {}, 3), ("cue-relay", {}, 4)],
)
@pytest.mark.parametrize("discount", [1, 0.9])
@pytest.mark.slow
def test_the_reference_of_a_cue_task_is_its_optimum(name, params, horizon, discount):
    model = dp.load(name, discount, params)
    best = planners.solve(model, horizon, planner="exact")

    assert best.optimal
    assert planners.reference(model, horizon).value == pytest.approx(best.value)


def test_the_reference_of_an_endless_cue_task_is_a_geometric_sum():
    found = planners.reference(dp.load("cue-relay", 0.5), math.inf)
    assert (found.kind, found.value) == ("optimal", pytest.approx(1 / 8 / (1 - 1 / 16)))


def test_learning_curves_keep_their_checkpoints():
    first, second = SUITE[0], SUITE[3]
    shares = np.random.default_rng(0).random((3, 2, 5))  # [run, task, checkpoint]
    curves = {
        task.name: task.random + shares[:, place] * (task.best - task.random)
        for place, task in enumerate((first, second))
    }

    assert SUITE.scores({"PPO": curves})["PPO"] == pytest.approx(shares)
    with pytest.raises(dp.InputError, match="as many checkpoints"):
        SUITE.scores({"PPO": curves | {first.name: curves[first.name].T}})
    for misshapen in ([[0, 0], [0]], np.zeros((2, 2, 2))):
        with pytest.raises(dp.InputError, match="learning curve of one length"):
            SUITE.scores({"PPO": {first.name: misshapen}})


def test_a_value_above_the_bound_is_refused_unless_luck_explains_it():
    summed_over_agents = 2 * 31.479
    with pytest.raises(dp.InputError, match=r"'recycling'.*bound is 31\.86.*reward once"):
        SUITE.scores({"PPO": {"recycling": [31.0, math.nan, summed_over_agents]}})
    with pytest.raises(dp.InputError, match="bound"):
        SUITE["delayed-cue"].score(1.05)  # the best team earns 1 in every episode

    recycling = SUITE["recycling"]
    assert recycling.score(32.5) > 1
    with pytest.raises(dp.InputError, match="bound"):
        recycling.score(32.5, episodes=100_000)
    assert SUITE["k-out-of-4"].score(-500) > 1


def test_the_suite_finds_tasks_by_name_and_its_parts_are_suites():
    tiger = SUITE["dectiger"]

    assert (tiger.builtin, tiger.horizon) == ("dectiger", 6)
    assert "dectiger" in SUITE
    assert tiger in SUITE
    assert "dectiger" not in SUITE[:2]
    for part in (SUITE[5:9], SUITE[:2] + planners.learning_suite("memory")):
        assert part.scores({"best": {"dectiger": [tiger.best]}})["best"].tolist() == [[1]]
    with pytest.raises(dp.InputError, match="did you mean 'dectiger'"):
        SUITE["dec-tiger"]
