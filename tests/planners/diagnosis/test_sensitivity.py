import math
from xml.etree import ElementTree

import pytest

import decpomdp_envs as dp
import planners
from tests import sensors
from tests.support import enumerate_optimum, random_controller, random_model
from tests.tasks import courier, repeating

QUICK = {"options": {"effort": 0.01}, "jobs": 1}


def road(danger, floor=0.0):
    """Driving fast earns 2 and crashes with this probability. Driving slowly earns 1."""

    def step(state, actions):
        yield 1.0, 0, (0,), 2 if actions == ("fast",) else 1

    def crash(state, actions, following):
        return danger if actions == ("fast",) else floor

    return dp.DecPOMDP.from_rules(
        {0: 1.0}, step, actions=[["fast", "slow"]], metrics={"crash": crash}
    )


@pytest.fixture(scope="module")
def roads():
    """The plan drives fast half of the time, which just keeps the limit at a danger of 0.2."""
    plan = planners.solve(road(0.2), 1, constraints={"crash": 0.1}, **QUICK).controller
    models = {0.4: road(0.4), 0.1: road(0.1), 0.2: road(0.2), 0.9: road(0.9, floor=0.5)}
    return planners.sensitivity(models, plan, **QUICK)


def texts_of(path):
    return {element.text for element in ElementTree.parse(path).iter() if element.text}


def test_the_regret_is_the_gap_to_each_optimum():
    models = [random_model(seed, actions=(2, 2)) for seed in range(2)]
    controller = random_controller(models[0], 3)

    report = planners.sensitivity(models, controller, horizon=2, **QUICK)

    assert [row["name"] for row in report.rows] == [0, 1]
    for model, row, plan in zip(models, report.rows, report.plans, strict=True):
        assert row["value"] == pytest.approx(planners.evaluate(model, controller, horizon=2))
        assert row["replanned"] == pytest.approx(enumerate_optimum(model, 2)) == plan.value
        assert row["regret"] == row["replanned"] - row["value"] > 0
        assert row["stderr"] == row["regret_stderr"] == 0


def test_a_recorded_limit_is_checked_in_each_model(roads):
    def column(key):
        return [row[key] for row in roads.rows]

    assert column("value") == pytest.approx([1.5] * 4)
    assert [totals["crash"] for totals in column("metrics")] == pytest.approx([0.2, 0.05, 0.1, 0.7])
    assert column("replanned") == pytest.approx([1.25, 2, 1.5, None])
    assert column("regret") == pytest.approx([None, 0.5, 0, None], abs=1e-6)
    assert list(map(len, column("broken"))) == [1, 0, 0, 1]
    assert roads.plans[3] is None


def test_the_table_says_where_a_limit_is_broken(roads):
    header, *lines = (" ".join(line.split()) for line in str(roads).splitlines())

    assert header == "model value crash replanned regret"
    assert lines[:2] == ["0.4 1.500 0.200 1.250 limit not kept", "0.1 1.500 0.0500 2.000 0.500"]
    assert lines[3] == "0.9 1.500 0.700 none found limit not kept"
    assert lines[4].startswith("In model 0.4, 'crash' is 0.")
    assert lines[-1] == "In model 0.9, no plan was found that keeps the limits."


@pytest.mark.parametrize(
    ("keywords", "value", "regret"),
    [
        ({"horizon": 4}, 6, 2),
        ({"average": True}, 1.5, 0.5),
        ({"horizon": 1, "risk": -1}, -math.log((math.exp(-1) + math.exp(-2)) / 2), None),
    ],
)
def test_a_looping_controller_under_a_stated_objective(keywords, value, regret):
    controller = repeating(road(0.1), [0.5, 0.5])

    (row,) = planners.sensitivity([road(0.1)], controller, **keywords, **QUICK).rows

    assert row["value"] == pytest.approx(value)
    assert row["regret"] == pytest.approx(regret or 2 - value)


def test_with_no_time_left_the_regret_is_still_not_negative():
    controller = random_controller(dp.load("dectiger"), 3)

    (row,) = planners.sensitivity(["dectiger"], controller, time_limit=1e-9).rows

    assert (row["name"], row["regret"] >= 0) == ("dectiger", True)


@pytest.mark.slow
def test_sampled_figures_lie_within_their_errors():
    model = sensors.model(sensors=3)
    controller = dp.Controller.from_rule(model, sensors.alternate, period=2)
    options = {"flatten": False, "effort": 0.01}

    report = planners.sensitivity([model], controller, horizon=6, options=options, jobs=1)

    (row,) = report.rows
    value = planners.evaluate(model, controller, horizon=6)
    regret = planners.evaluate(model, report.plans[0].controller, horizon=6) - value
    assert abs(row["value"] - value) < 4 * row["stderr"]
    assert abs(row["regret"] - regret) < 4 * row["regret_stderr"]
    assert row["regret_stderr"] < 0.8 * math.hypot(row["stderr"], row["replanned_stderr"])
    assert "±" in str(report).splitlines()[1]


def test_the_plot_shows_the_limit_and_where_it_is_broken(roads, tmp_path):
    pytest.importorskip("matplotlib")

    roads.plot(tmp_path / "danger.svg", xlabel="danger")

    shown = {"crash, at most 0.1", "limit not kept", "replanned", "danger", "0.9"}
    assert shown <= texts_of(tmp_path / "danger.svg")
    with pytest.raises(dp.InputError, match=r"end its name in \.svg or \.png"):
        roads.plot(tmp_path / "danger.doc")


def test_names_stay_text(tmp_path):
    pytest.importorskip("matplotlib")
    models = {"$a^$": road(0.1), "<b>\x1b": road(0.2)}
    report = planners.sensitivity(models, repeating(road(0.1), [1, 0]), horizon=1, **QUICK)

    report.plot(tmp_path / "names.svg")

    assert {"$a^$", r"<b>\x1b"} <= texts_of(tmp_path / "names.svg")
    assert r"<b>\x1b" in str(report)


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ({}, "models must be a dict"),
        ("dectiger", "models must be a dict"),
        ({"tiger": "dectiger"}, "in the model 'tiger': "),
        ({"idle": courier()}, "in the model 'idle': this controller may never finish"),
    ],
)
def test_bad_models_are_refused(models, message):
    waiting = repeating(courier(), [0, 0, 1])

    with pytest.raises(dp.InputError, match=message):
        planners.sensitivity(models, waiting)
