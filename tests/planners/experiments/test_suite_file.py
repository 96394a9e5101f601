import math
import sys

import pytest

import decpomdp_envs as dp
from planners.experiments.suite_file import read_suite
from tests.planners.experiments.sweeping import SAMPLES

SAMPLE = (SAMPLES / "suite-v1.toml").read_text(encoding="utf-8")
GOOD = {"models": '"dectiger"', "horizons": "2", "planners": '"sample_planners:constant"'}


def toml(**changes):
    return "".join(f"{key} = {text}\n" for key, text in {**GOOD, **changes}.items() if text)


@pytest.mark.parametrize(
    "data",
    [
        SAMPLE.encode(),
        SAMPLE.encode("utf-8-sig"),
        SAMPLE.encode("utf-16"),
        SAMPLE.replace("\n", "\r\n").encode(),
        SAMPLE.replace("\n", "\r").encode(),
    ],
    ids=["plain", "bom", "utf-16", "crlf", "cr"],
)
def test_the_sample_crosses_its_lists_however_it_was_saved(suite_file, data):
    suite = read_suite(suite_file(data))

    assert [(run.model_name, run.horizon, run.choice.name, run.seed) for run in suite.runs] == [
        (model, horizon, planner, seed)
        for model, horizon in [("dectiger", 2), ("dectiger", 3), ("trió", 1)]
        for planner in ["listen", "sample_planners:by_seed"]
        for seed in [0, 1]
    ]
    assert {(run.memory, run.time_limit) for run in suite.runs} == {(None, 2.5)}
    assert (suite.models["trió"].num_agents, suite.models["trió"].discount) == (3, 0.5)


def test_memory_and_horizons_have_their_special_values(suite_file):
    text = toml(
        models='{ model = "dectiger", discount = 0.9 }',
        horizons='"inf"',
        memory='[2, [1, 3], "auto"]',
    )

    runs = read_suite(suite_file(text)).runs

    assert [(run.horizon, run.memory) for run in runs] == [(math.inf, m) for m in (2, (1, 3), None)]
    assert runs[0].model_name == "dectiger (discount=0.9)"


def test_a_model_file_is_found_beside_the_suite(suite_file, tmp_path):
    dp.save(dp.load("recycling"), tmp_path / "robots.npz")

    suite = read_suite(suite_file(toml(models='"robots.npz"')))

    assert suite.models == {"robots.npz": dp.load("recycling")}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (toml(horizon="3"), ["unknown key 'horizon'", "'horizons'"]),
        (toml(version="2"), ["version 2", "upgrade"]),
        (toml(models=""), ["no models"]),
        (toml(horizons="[]"), ["no horizons"]),
        (toml(models='["dectiger", "dectigre"]'), ["models[1]", "did you mean 'dectiger'"]),
        (toml(models='["dectiger", "dectiger"]'), ["models[1]", "twice", "name"]),
        (toml(models='"lost.dpomdp"'), ["models[0]", "lost.dpomdp"]),
        (toml(models="3"), ["models[0]", "text in quotes"]),
        (toml(models='{ name = "x" }'), ["lacks its model"]),
        (toml(models='{ model = "dectiger-n", params = 3 }'), ["params must be a table"]),
        (toml(models='{ model = "dectiger", discount = 2 }'), ["discount must be from 0 to 1"]),
        (toml(horizons="[2, 0]"), ["horizons[1]", "1 or more"]),
        (toml(horizons="[2, 2]"), ["horizons[1]", "twice"]),
        (toml(horizons='"inf"'), ["'dectiger'", "discount below 1"]),
        (toml(memory="[[1, 2, 3]]"), ["memory[0]", "3 sizes for 2 agents"]),
        (toml(seeds="[0, true]"), ["seeds[1]", "whole number"]),
        (toml(time_limit='"10 s"'), ["time limit", "number"]),
        (toml(trace_memory="1"), ["true or false"]),
        (toml(planners='"rscp"'), ["planners[0]", "did you mean 'rscpi'"]),
        (toml(planners='"sample_planners:lost"'), ["planners[0]", "cannot load"]),
        (
            toml(planners='{ planner = "sample_planners:constant", options = { acton = 1 } }'),
            ["cannot be called", "acton"],
        ),
        (
            toml(planners='{ planner = "rscpi", options = { temperature = 1 } }'),
            ["no option 'temperature'", "'temperatures'"],
        ),
        (toml(planners='{ planner = "rscpi", options = { restarts = 0 } }'), ["restarts"]),
        (toml(planners='{ planner = "rscpi", options = { x = 2026-01-01 } }'), ["options may"]),
        (
            toml(
                models='{ model = "dectiger", discount = 0.9 }', horizons="inf", planners='"exact"'
            ),
            ["'exact'", "finite horizon"],
        ),
        (toml(planners="") + '[[planners]]\nplanner = "auto"\nseeds = 1', ["top of the file"]),
        (toml(seeds="[0, 1"), ["not valid TOML"]),
        (toml(seeds="0 # é").encode("latin-1"), ["line 4", "UTF-8"]),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_a_mistake_is_named_before_any_run_starts(cli, suite_file, tmp_path, text, words):
    run = cli("bench", suite_file(text), "--out", tmp_path / "out")

    assert run.code == 2
    assert all(word in run.err for word in ["suite.toml", *words]), run.err
    assert not (tmp_path / "out").exists()


def test_a_module_that_raises_on_import_is_a_mistake(suite_file, tmp_path):
    (tmp_path / "unready.py").write_text("1 / 0")

    with pytest.raises(dp.InputError, match=r"unready:plan.*ZeroDivisionError"):
        read_suite(suite_file(toml(planners='"unready:plan"')))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--shard", "2/2"], "from 0 to N - 1"),
        (["--shard", "half"], "I/N"),
        (["--jobs", 0], "1 or more"),
        (["--jobs", 1, "--threads", 2], "only 1 cores"),
        (["--cluster", "tcp://127.0.0.1:1", "--jobs", 2], "does not go with --cluster"),
        (["--model", "dectigre"], "did you mean 'dectiger'"),
        (["--planner", "x"], "no planner named 'x'"),
        (["--part", "kernel"], "only for `bench speed`"),
        (["--time-limit", 0], "above 0"),
    ],
)
def test_a_bad_flag_is_refused(cli, suite_file, tmp_path, flags, words):
    run = cli("bench", suite_file(toml()), "--out", tmp_path / "out", *flags)

    assert (run.code, words in run.err) == (2, True), run.err
    assert not (tmp_path / "out").exists()


def test_a_missing_suite_names_the_built_in_ones(cli):
    run = cli("bench", "papers")

    assert (run.code, "paper, scaling and speed" in run.err) == (2, True)


def test_shards_share_out_every_run_once(suite_file):
    suite = read_suite(suite_file(SAMPLE))

    shards = [suite.select(shard=(index, 5)) for index in range(5)]

    assert sorted(run.key for shard in shards for run in shard) == sorted(r.key for r in suite.runs)
    assert sorted(map(len, shards)) == [2, 2, 2, 3, 3]


def test_a_run_is_known_by_what_decides_its_result(suite_file, tmp_path):
    def key(**changes):
        return read_suite(suite_file(toml(**changes))).runs[0].key

    first = key()
    assert key(models='{ model = "Dec_Tiger", name = "other" }') == first
    others = [
        key(models='"dectiger-skewed"'),
        key(horizons="3"),
        key(memory="2"),
        key(seeds="1"),
        key(time_limit="1"),
        key(planners='{ planner = "sample_planners:constant", options = { action = 1 } }'),
    ]
    with open(tmp_path / "sample_planners.py", "a") as file:
        file.write("# edited\n")
    assert len({first, key(), *others}) == 8


@pytest.mark.parametrize(
    "line",
    [
        "import lab.rates",
        "from lab import rates",
        "from lab.middle import RATE",
        "def later():\n    from lab.rates import RATE",
        "import importlib\nimportlib.import_module('lab.rates')",
    ],
)
@pytest.mark.parametrize("has_init", [False, True])
def test_a_run_is_known_by_the_modules_that_its_planner_imports(
    suite_file, tmp_path, line, has_init
):
    def key_after(name, text):
        (tmp_path / name).write_text(text)
        return read_suite(suite_file(toml(planners='"mine:plan"'))).runs[0].key

    (tmp_path / "lab").mkdir()
    if has_init:
        (tmp_path / "lab/__init__.py").touch()
    (tmp_path / "lab/middle.py").write_text("from .rates import RATE")
    (tmp_path / "lab/rates.py").write_text("RATE = 1")
    first = key_after("mine.py", f"{line}\ndef plan(*task, **settings): ...")

    assert key_after("lab/unused.py", "RATE = 3") == first
    assert key_after("lab/rates.py", "RATE = 2") != first
    assert key_after("lab/rates.py", "RATE = 1") == first
    sys.modules.pop("lab", None)


def test_libraries_are_no_part_of_a_run_s_key(suite_file):
    assert "imports" not in read_suite(suite_file(toml())).runs[0].request()
