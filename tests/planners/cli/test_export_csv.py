"""`decpomdp export` to a spreadsheet."""

import csv
from pathlib import Path

import numpy as np
import pytest

import decpomdp_envs as dp
from decpomdp_envs.trees.features import Feature, FeatureKind
from decpomdp_envs.trees.rules import Branch, Leaf, TreeRules
from tests import warehouse


@pytest.fixture
def exported(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def export(controller, *flags):
        controller.save("plan.json")
        run = cli("export", "plan.json", "plan.csv", *flags)
        assert run.code == 0, run.err
        with open("plan.csv", encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    return export


def one_state(actions, observations):
    def step(state, chosen):
        yield 1.0, 0, (observations[0],), 0.0

    return dp.DecPOMDP.from_rules({0: 1.0}, step, actions=[actions], observations=[observations])


def test_a_rule_has_a_row_for_every_observation(exported):
    def act(*case):
        return warehouse.reorder(*case, floor=2, batch=6, low=3, high=5)

    rows = exported(dp.Controller.from_rule(warehouse.model(), act))

    assert list(rows[0]) == ["agent", "stage", "observation", "action", "next stage"]
    observed = [row for row in rows if row["observation"] != "start"]
    assert [(row["agent"], row["observation"], row["action"]) for row in observed] == [
        (f"agent_{agent}", str(stock), act(agent, 0, stock, None))
        for agent in range(2)
        for stock in range(7)
    ]


@pytest.mark.parametrize("loop_to", [None, 0, 1])
def test_the_rows_give_back_every_rule_that_can_be_used(exported, loop_to):
    table = np.random.default_rng(0).dirichlet(np.ones(4), (3, 3, 2)).reshape(3, 3, 2, 2, 2)

    rows = exported(dp.Controller([table], loop_to))

    rebuilt = np.zeros_like(table)
    for row in rows:
        cells = [row[key] for key in ("stage", "observation", "memory", "action", "next memory")]
        place = tuple(-1 if cell == "start" else int(cell) for cell in cells)
        rebuilt[place] += float(row["probability"])
    table[1:, -1] = table[0, -1, 1] = 0
    if loop_to != 0:
        table[0, :, 1] = 0
    assert rebuilt == pytest.approx(table)
    if loop_to is not None:
        following = {row["stage"]: row["next stage"] for row in rows}
        assert following == {"0": "1", "1": "2", "2": str(loop_to)}


def test_a_model_names_bare_tables_and_equal_rules_stand_once(exported):
    table = np.zeros((1, 3, 1, 3, 1))
    table[:, :, :, 0] = 1

    rows = exported(dp.Controller([table, table.copy()]), "--model", "dectiger")

    assert [list(row.values()) for row in rows] == [
        ["agent_0 and agent_1", "0", observation, "listen"]
        for observation in ("start", "hear-left", "hear-right")
    ]


def test_names_stay_text(exported):
    names = ["=1+1", "007", "-1", 'a, "b"\nc', "größe", "start"]
    controller = dp.Controller.from_rule(one_state(["@go"], names), lambda *case: "@go")

    rows = exported(controller)

    shown = ["start_", "'=1+1", "'007", "-1", r'a, "b"\nc', "größe", "start"]
    assert [row["observation"] for row in rows] == shown
    assert {row["action"] for row in rows} == {"'@go"}
    assert Path("plan.csv").read_bytes().startswith(b"\xef\xbb\xbfagent,")


def test_a_tree_is_a_list_of_rules_of_which_the_first_that_holds_applies(exported):
    x, y = (Feature(FeatureKind.VALUE, place) for place in range(2))
    left, right = (Leaf(((action, 1.0),)) for action in range(2))
    root = Branch(x, 0.5, Branch(y, 2, left, right), Branch(y, 3, right, left))
    tree = TreeRules(root, ("x", "y"), ("left", "right"))

    rows = exported(dp.Controller._from_trees([tree], ["=cart"]))

    assert [list(row.values()) for row in rows] == [
        ["'=cart", "1", "x <= 0.5 and y <= 2", "left"],
        ["'=cart", "2", "x <= 0.5", "right"],
        ["'=cart", "3", "y <= 3", "right"],
        ["'=cart", "4", "otherwise", "left"],
    ]


def test_too_many_rows_are_refused_and_the_old_file_stays(cli, tmp_path):
    names = [f"{number} of many" for number in range(1100)]  # too irregular for one title
    bare = dp.Controller([np.ones((1, 1001, 1, 1, 1))])._contents()
    team = {key: getattr(bare, key) * len(names) for key in ("rules", "actions", "observations")}
    dp.Controller._from_contents(bare._replace(**team, names=names)).save(tmp_path / "plan.json")
    (out := tmp_path / "plan.csv").write_text("old")

    run = cli("export", tmp_path / "plan.json", out)

    assert (run.code, out.read_text()) == (2, "old")
    assert "1,101,101 rows, and the limit is 1,048,576" in run.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["plan.xlsx"], "end its name in .csv, .h"),
        (["plan.csv", "--prefix", "p"], "--prefix is for"),
        (["plan.csv", "--param", "agents=3"], "add --model"),
        (["plan.csv", "--model", "dectiger"], "has 1 agents and the model has 2"),
    ],
)
def test_a_bad_request_is_refused(cli, exported, arguments, message):
    exported(dp.Controller([np.ones((1, 2, 1, 1, 1))]))

    run = cli("export", "plan.json", *arguments)

    assert (run.code, message in run.err) == (2, True)
