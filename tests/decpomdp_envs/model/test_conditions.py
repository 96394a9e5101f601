"""Terminal states, action masks and metrics, in models and in their files."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from tests.support import random_controller
from tests.tasks import courier, pumps, random_task

SAMPLES = Path(__file__).parents[1] / "formats" / "samples"


def test_rules_are_not_asked_about_terminal_states_or_actions_that_are_always_forbidden():
    asked = set()

    def step(place, actions):
        asked.add((place, *actions))
        yield 1.0, place + 1, (place + 1,), 1.0

    model = dp.DecPOMDP.from_rules(
        {0: 1.0},
        step,
        actions=[["a", "b"]],
        terminal=lambda place: place == 2,
        allowed=lambda agent, seen: ["b"] if seen == 1 else ["a", "b"],
    )

    assert asked == {(0, "a"), (0, "b"), (1, "b")}
    assert model.terminal.tolist() == [False, False, True]
    assert model.outcomes(2, 0) == [(1.0, 2, (0,), 0.0)]


def test_a_simulator_takes_the_same_conditions():
    model = dp.DecPOMDP.from_simulator(
        lambda rng: 0,
        lambda place, actions, rng: (place + 1, (place + 1,), 1.0),
        actions=[2],
        samples=5,
        terminal=lambda place: place == 3,
        allowed=lambda agent, seen: [1],
        metrics={"far": lambda place, actions, following: following},
    )

    assert planners.solve(model, 9, planner="random").metrics == {"far": 1 + 2 + 3}


def test_a_metric_by_names_is_evaluated_like_a_reward():
    model = dp.load("dectiger").with_metrics(
        listens=lambda state, actions, _: actions.count("listen")
    )
    uniform = planners.solve(model, 3, planner="random").controller

    assert planners.evaluate(model, uniform, metric="listens") == pytest.approx(3 * 2 / 3)
    with pytest.raises(dp.InputError, match="did you mean 'listens'"):
        planners.evaluate(model, uniform, metric="listen")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"terminal": lambda place: "yes"}, "true or false"),
        ({"terminal": [3]}, "must be a function"),
        ({"allowed": lambda agent, sky: []}, "no action"),
        ({"allowed": lambda agent, sky: ["fly"]}, "must list the allowed"),
        ({"metrics": {"crash": lambda place: 0}}, "the metric 'crash' failed"),
        ({"metrics": {"crash": lambda *_: np.inf}}, "must be finite"),
    ],
)
def test_a_bad_condition_is_named(changes, cause):
    with pytest.raises(dp.InputError, match=cause):
        courier(**changes)


@pytest.mark.parametrize("build", [courier, lambda: pumps(3, ends=True)])
def test_a_file_and_a_pickle_keep_everything(tmp_path, build):
    dp.save(model := build(), tmp_path / "model.npz")

    for copy in (dp.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert (copy, copy.metrics, copy.has_terminal_states) == (model, model.metrics, True)
        assert np.array_equal(copy.allowed, model.allowed)


def test_the_samples_of_version_2_open():
    assert dp.load(SAMPLES / "courier-v2.npz") == courier()
    assert dp.load(SAMPLES / "pumps-factored-v2.npz") == pumps(3, ends=True)


def test_each_condition_is_part_of_the_digest():
    models = [
        courier(),
        courier(metrics=None),
        courier(allowed=None),
        random_task(0),
        random_task(0, masks=True),
    ]

    assert len({model.digest for model in models}) == len(models)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"ends": True, "metrics": ()}, "terminal"),
        ({"masks": True, "metrics": ()}, "mask"),
        ({}, "metric"),
    ],
)
def test_dpomdp_refuses_what_it_cannot_hold(tmp_path, settings, cause):
    with pytest.raises(dp.InputError, match=cause):
        dp.save(random_task(0, **settings), tmp_path / "model.dpomdp")
    assert not list(tmp_path.iterdir())


def test_a_factored_model_samples_what_its_tables_give():
    model = pumps(3, ends=True)
    controller = planners.solve(model, 8, planner="random").controller

    found = planners.simulate(model, controller, episodes=40_000)

    assert found.mean == pytest.approx(planners.evaluate(model, controller), abs=4 * found.stderr)
    exact = planners.evaluate(model, controller, metric="power")
    assert found.metrics["power"] == pytest.approx(exact, abs=4 * found.metric_stderr["power"])
    with pytest.raises(dp.InputError, match="forbidden action 'repair'"):
        planners.simulate(pumps(40), random_controller(pumps(40), 3))
