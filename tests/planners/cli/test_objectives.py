"""Objectives on the command line and in suites."""

import csv
import json
import re

import pytest

import decpomdp_envs as dp
import planners
from planners.experiments.measuring import carry_out
from planners.experiments.run_files import RunFolder
from planners.experiments.suite_file import read_suite
from planners.experiments.summary import runs_table
from tests.tasks import courier, random_task

PAIR = ("a.npz", "b.npz")


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dp.save(courier(), "courier.npz")
    for seed, path in enumerate(PAIR):
        dp.save(random_task(seed), path)


def test_the_commands_print_the_metrics(cli):
    solved = cli(
        "solve",
        "courier.npz",
        "--horizon",
        2,
        "--constraint",
        "crash=0.1",
        "--out",
        "c.json",
        "--json",
    ).json
    crash = planners.evaluate("courier.npz", "c.json", metric="crash")

    assert (solved["metrics"], solved["constraints"]) == ({"crash": crash}, {"crash": 0.1})
    assert (
        cli("evaluate", "courier.npz", "c.json", "--metric", "crash", "--json").json["value"]
        == crash
        <= 0.1
    )
    assert "metric crash" in cli("evaluate", "courier.npz", "c.json").out
    assert (
        "standard error"
        in cli("simulate", "courier.npz", "c.json", "--trace", "--episodes", 500).out
    )
    assert "terminal states          2: crashed, 3" in cli("info", "courier.npz").out
    assert "hurry" in cli("show", "c.json", "--model", "courier.npz").out


def test_several_models_give_the_worst_case(cli):
    models = ("dectiger", "dectiger-skewed")

    solved = cli("solve", *models, "--horizon", 2, "--out", "c.json", "--gap", "--json").json

    assert solved["values"] == [planners.evaluate(model, "c.json") for model in models]
    assert cli("evaluate", *models, "c.json", "--json").json["value"] == solved["value"] == -4
    assert (solved["published"], solved["optimal"]) == (None, True)


def test_the_average_is_offered_and_has_no_bound(cli):
    task = ("dectiger", "--horizon", "inf", "--average")

    solved = cli("solve", *task, "--planner", "random", "--out", "c.json", "--json").json

    assert solved["value"] == pytest.approx(dp.load("dectiger").expected_reward.mean())
    assert (
        cli("evaluate", "dectiger", "c.json", "--average", "--json").json["value"]
        == solved["value"]
    )
    for command in (("bound", *task), ("solve", *task, "--gap")):
        assert "no upper bound for average" in cli(*command).err


def test_limits_that_are_not_kept_exit_2_and_save_nothing(cli, tmp_path):
    run = cli(
        "solve",
        "courier.npz",
        "--horizon",
        2,
        "--planner",
        "random",
        "--constraints",
        "crash=0",
        "--out",
        "c.json",
    )

    assert (run.code, "against a limit of 0" in run.err) == (2, True)
    assert not (tmp_path / "c.json").exists()


def costs(controller, **objective):
    return [planners.evaluate(path, controller, metric="cost", **objective) for path in PAIR]


@pytest.mark.parametrize(
    ("flags", "measure", "least", "most"),
    [
        (("--horizon", 2, "--risk", -0.5), {"risk": -0.5}, 0.8, 1.2),
        (("--horizon", "inf", "--average"), {"average": True}, 0.4, 0.6),
    ],
)
@pytest.mark.slow
def test_a_list_a_limit_with_two_ends_and_a_measure_combine(cli, flags, measure, least, most):
    flags = (*flags, "--constraints", f"cost={least}..{most}", "--json")
    quick = ("--option", "effort=0.02", "--memory", 1, "--jobs", 1)

    solved = cli("solve", *PAIR, *flags, *quick, "--out", "c.json").json
    checked = cli("evaluate", *PAIR, "c.json", *flags).json

    values = [planners.evaluate(path, "c.json", **measure) for path in PAIR]
    totals = costs("c.json", average="average" in measure)
    assert least - 1e-9 <= min(totals) <= max(totals) <= most + 1e-9
    for fields in (solved, checked):
        assert fields["values"] == pytest.approx(values)
        assert [metrics["cost"] for metrics in fields["metrics_by_model"]] == pytest.approx(totals)
        assert fields["constraints"] == {"cost": [least, most]}
    assert (list(solved["prices"]), solved["still_gaining"]) == (["cost"], False)
    assert checked["kept"]


def test_evaluate_shows_the_model_in_which_a_limit_is_broken(cli):
    dp.Controller.from_rule("a.npz", lambda *case: 0, horizon=2).save("c.json")
    totals = costs("c.json")
    command = ("evaluate", *PAIR, "c.json", "--constraints", f"cost>={sum(totals) / 2}")
    low = totals.index(min(totals))

    printed = cli(*command)
    fields = json.loads(cli(*command, "--json").out)

    assert (printed.code, fields["kept"]) == (2, False)
    assert fields["kept_by_model"] == [{"cost": number != low} for number in range(2)]
    assert re.search(f"cost on model {low} .*, of at least .*: BROKEN", printed.out)
    assert re.search(f"cost on model {1 - low} .*: kept", printed.out)
    assert (PAIR[low] in printed.err, PAIR[1 - low] in printed.err) == (True, False)


def test_the_bound_takes_a_lower_limit_on_a_list_with_risk(cli):
    flags = ("--horizon", 2, "--risk", -0.5, "--constraints", "cost=1..", "--json")

    found = planners.bound(list(PAIR), 2, risk=-0.5, constraints={"cost": (1, None)})

    assert cli("bound", *PAIR, *flags).json["upper"] == pytest.approx(found.upper)


@pytest.mark.slow
def test_diagnose_judges_by_the_whole_objective(cli):
    for action in range(2):
        rule = dp.Controller.from_rule("a.npz", lambda *case, action=action: action, horizon=1)
        rule.save(f"{action}.json")
    cheap, dear = sorted(("0.json", "1.json"), key=lambda path: max(costs(path)))
    most = max(costs(cheap)) + 1e-3
    flags = ("--model", "b.npz", "--risk", -0.5, "--constraints", f"cost={most}", "--json")

    fields = cli("diagnose", "a.npz", cheap, dear, *flags).json

    kept, broken = fields["controllers"]
    value = planners.evaluate(list(PAIR), cheap, risk=-0.5)
    response = planners.best_response(list(PAIR), cheap, risk=-0.5, constraints={"cost": most})
    assert kept["value"] == fields["cross_play"][0][0] == pytest.approx(value)
    assert kept["responses"][0]["gain"] == pytest.approx(response.value - value, abs=1e-5)
    assert value - 1e-9 <= fields["planner_value"] <= fields["upper"] + 1e-9
    assert broken["verdict"].startswith("it does not keep its constraints: 'cost' is")


COMBINED = """
horizons = 2
planners = "random"
risk = -0.5
models = [{ model = ["a.npz", "b.npz"], constraints = { cost = [0.1, inf] } }]
"""


def test_a_run_on_a_list_records_each_model(tmp_path):
    (path := tmp_path / "suite.toml").write_text(COMBINED)
    suite = read_suite(path)
    (run,) = suite.runs
    text = carry_out(run, suite.models[run.model_name], 1)
    (tmp_path / "c.json").write_text(json.dumps(json.loads(text)["controller"]))

    table = runs_table(suite, {run.key: RunFolder(tmp_path / "runs").write(run, text)})

    (row,) = csv.DictReader(table.csv().splitlines())
    for number, total in enumerate(costs("c.json")):
        value = planners.evaluate(PAIR[number], "c.json", risk=-0.5)
        assert float(row[f"model{number}:value"]) == pytest.approx(value)
        assert float(row[f"model{number}:metric:cost"]) == pytest.approx(total)
    assert row["price_estimate:cost"] == ""
    assert run.request()["constraints"] == {"cost": [0.1, None]}


def test_the_models_of_a_list_may_differ_in_their_parameters(tmp_path):
    members = '["dectiger-n", { model = "dectiger-n", params = { agents = 2 } }]'
    (path := tmp_path / "suite.toml").write_text(
        f"horizons = 2\nmodels = [{{ model = {members}, params = {{ agents = 3 }} }}]"
    )

    with pytest.raises(dp.InputError, match=r"\(agents=2\).* differ in their number of agents"):
        read_suite(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0.1, inf]", '"0.1.."', r"inf for an open end, as \[22, inf\]"),
        ("[0.1, inf]", "[0.1]", "inf for an open end"),
        ('"b.npz"', '{ model = "b.npz", risk = 1 }', r"models\[0\].* holds for the whole list"),
    ],
)
def test_a_suite_says_how_to_write_a_combination(tmp_path, old, new, message):
    (path := tmp_path / "suite.toml").write_text(COMBINED.replace(old, new))

    with pytest.raises(dp.InputError, match=message):
        read_suite(path)


SUITE = """
horizons = 2
planners = "random"
models = [
    "courier.npz",
    { model = "courier.npz", constraints = { crash = 0.9 } },
    { model = "courier.npz", risk = -1 },
    { model = ["dectiger", "dectiger-skewed"] },
    { model = "dectiger", average = true, horizons = "inf" },
]
"""


@pytest.mark.slow
def test_a_sweep_runs_each_objective(cli, tmp_path):
    (tmp_path / "suite.toml").write_text(SUITE)

    assert cli("bench", "suite.toml", "--out", "out", "--json").json["ran"] == 5

    with open("out/runs.csv") as file:
        plain, limited, averse, *_ = csv.DictReader(file)
    assert float(averse["value"]) < float(plain["value"]) == float(limited["value"])
    assert 0 < float(limited["metric:crash"]) < 0.9


def test_a_suite_refuses_an_objective_before_any_run(tmp_path):
    (path := tmp_path / "suite.toml").write_text(SUITE.replace('"random"', '"jesp"'))

    with pytest.raises(dp.InputError, match="'jesp' cannot plan for constraints"):
        read_suite(path)
