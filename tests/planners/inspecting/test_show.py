import shutil
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.inspecting.folding import Fold, folds, repeats
from planners.inspecting.graph import graphs
from planners.inspecting.listing import listings
from planners.inspecting.table import length, to_text
from tests import sensors
from tests.support import random_controller, random_model

NAMES = ['say "hi" \\N', "[bold]a[/] */ $x^$", "<b>&amp;\x1b[2J"]


def tiger(stages, loop_to=None):
    """Listen twice, and open if both sounds agree. Memory 2 is never reached."""
    table = np.zeros((stages, 3, 3, 3, 3))
    for stage, seen, memory in np.ndindex(stages, 3, 3):
        opens = stage % 3 == 2 and seen == memory
        # The first sound is stored the other way round in every second round.
        flip = stage // 3 % 2
        row = memory ^ flip if memory < 2 and stage % 3 == 2 else memory
        table[stage, seen, row, 2 - seen if opens else 0, seen % 2 ^ flip] = 1
    return dp.Controller([table, table], loop_to=loop_to, model="dectiger")


def saved(controller, folder):
    controller.save(folder / "controller.json")
    return folder / "controller.json"


def test_the_tiger_strategy_folds_into_one_round(cli, tmp_path):
    run = cli("show", saved(tiger(30), tmp_path), "--model", "dectiger")
    rows = [" ".join(line.split()) for line in run.out.split("\n\n")[0].splitlines()]
    assert rows[:9] == [
        "agent_0 and agent_1",
        "stage memory observation action next memory frequency",
        "0 0 start listen 0 100%",
        "1, 4, ..., 28 0 hear-left listen 0 50%",
        "0 hear-right listen 1 50%",
        "2, 5, ..., 29 0 hear-left open-right 0 37.2%",
        "0 hear-right listen 0 12.8%",
        "1 hear-left listen 0 12.8%",
        "1 hear-right open-left 0 37.2%",
    ]


def test_without_a_model_unreached_rules_stay(cli, tmp_path):
    rules = cli("show", saved(tiger(3), tmp_path), "--json").json["rules"][0]
    assert len(rules) == 3 + 2 * 6
    assert {rule["frequency"] for rule in rules} == {None}


@pytest.mark.parametrize("loop_to", [None, 0, 2])
@pytest.mark.parametrize("zeros", [0.8, 1.0])
@pytest.mark.parametrize("first_observations", [False, True])
@pytest.mark.slow
def test_the_shortened_table_has_the_same_value(cli, tmp_path, loop_to, zeros, first_observations):
    model = random_model(0, discount=0.9, zeros=0.8, first_observations=first_observations)
    controller = random_controller(model, 5, memory=4, zeros=zeros, loop_to=loop_to)
    dp.save(model, tmp_path / "model.npz")

    run = cli("show", saved(controller, tmp_path), "--model", tmp_path / "model.npz", "--json")

    tables = [np.zeros_like(table) for table in controller.tables]
    total = 0.0
    for table, rules in zip(tables, run.json["rules"], strict=True):
        for rule in rules:
            seen = 2 if rule["observation"] == "start" else int(rule["observation"])
            place = (seen, rule["memory"], int(rule["action"]), rule["next_memory"])
            table[rule["stages"], *place] = rule["probability"]
            total += rule["frequency"] * (len(rule["stages"]) if loop_to is None else 5)
        table[..., 0, 0] += table.sum(axis=(3, 4)) == 0
    value = planners.evaluate(model, dp.Controller(tables, loop_to=loop_to))
    assert value == pytest.approx(planners.evaluate(model, controller))
    assert total == pytest.approx(2 * 5)
    assert graphs(listings(controller, model))[0].rows[0].boxes[0].arrows


@pytest.mark.parametrize(("stages", "loop_to"), [(30, None), (6, 0)])
def test_the_tiger_graph_has_six_actions_and_a_way_back(stages, loop_to):
    (graph,) = graphs(listings(tiger(stages, loop_to), dp.load("dectiger")))
    assert [[box.text for box in row.boxes] for row in graph.rows[:5]] == [
        ["start"],
        ["listen"],
        ["listen", "listen"],
        ["open-right", "listen", "open-left"],
        ["back to (1)"],
    ]
    assert graph.rows[2].boxes[1].arrows == {1: "hear-left", 2: "hear-right"}


def test_folds_cover_each_stage_once():
    assert folds("xabababyy") == [Fold(0, 1, 1), Fold(1, 2, 3), Fold(7, 1, 2)]


@pytest.fixture
def odd(tmp_path):
    """A controller file whose names could pass for markup."""
    model = dp.DecPOMDP.from_arrays(
        np.ones((3, 1, 1)),
        np.full((3, 1, 3), 1 / 3),
        np.zeros((3, 1)),
        [1],
        actions=[NAMES],
        observations=[NAMES],
    )
    table = np.zeros((2, 4, 1, 3, 1))
    table[:, range(4), 0, [0, 1, 2, 0], 0] = 1
    return saved(dp.Controller([table], model=model), tmp_path)


def svg_texts(text):
    return {element.text for element in ElementTree.fromstring(text).findall(".//{*}text")}


SHOWN = {*NAMES[:2], "<b>&amp;\\x1b[2J"}


def test_names_stay_text_in_the_terminal(cli, odd):
    out = cli("show", odd).out
    assert all(name in out for name in SHOWN)
    assert "\x1b" not in out


def test_names_stay_text_in_svg(cli, odd, tmp_path):
    pytest.importorskip("matplotlib")
    assert cli("show", odd, "--out", tmp_path / "graph.svg").code == 0
    assert svg_texts((tmp_path / "graph.svg").read_text()) >= SHOWN


def test_names_are_escaped_in_dot(cli, odd, tmp_path):
    assert cli("show", odd, "--out", tmp_path / "graph.dot").code == 0
    text = (tmp_path / "graph.dot").read_text()
    assert r'[label="say \"hi\" \\N"]' in text
    assert r'[label="<b>&amp;amp;\\x1b[2J"]' in text


@pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")
def test_graphviz_reads_the_names_back(cli, odd, tmp_path):
    cli("show", odd, "--out", tmp_path / "graph.dot")
    drawn = subprocess.run(
        ["dot", "-Tsvg", tmp_path / "graph.dot"], capture_output=True, check=True
    )
    assert svg_texts(drawn.stdout) >= SHOWN


def test_a_long_picture_is_cut_and_says_so(cli, tmp_path):
    pytest.importorskip("matplotlib")
    table = np.ones((60, 2, 1, 1, 1))
    run = cli("show", saved(dp.Controller([table]), tmp_path), "--out", tmp_path / "graph.png")
    assert "first stages or groups only" in run.err
    assert (tmp_path / "graph.png").read_bytes().startswith(b"\x89PNG")


def test_a_picture_without_matplotlib_names_the_extra(cli, odd, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    run = cli("show", odd, "--out", tmp_path / "graph.svg")
    assert run.code == 2
    assert "[plots]" in run.err
    assert not (tmp_path / "graph.svg").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--out", "graph.pdf"], ".dot"),
        (["--model", "dectiger"], "agents"),
        (["--discount", 0.9], "--model"),
    ],
)
def test_bad_arguments_are_refused(cli, odd, arguments, cause):
    run = cli("show", odd, *arguments)
    assert (run.code, run.out) == (2, "")
    assert cause in run.err


def test_a_loop_takes_in_the_stages_that_need_no_other_rule():
    even, odd = frozenset("ab"), frozenset("cd")
    rules = [frozenset("a"), frozenset("x"), even, odd, even, odd, frozenset("b"), frozenset("a")]

    assert repeats(rules, 0, 8) == [range(0, 7, 2), range(1, 2), range(3, 6, 2), range(7, 8)]


def test_the_length_is_the_number_of_printed_rows():
    model = sensors.model(sensors=4)
    rule = dp.Controller.from_rule(model, sensors.alternate, horizon=12)

    printed = to_text(listings(rule, model)).splitlines()

    # Two groups have two stages each, and each stage has one threshold.
    assert length(rule, model) == sum("%" in line for line in printed) == 8
