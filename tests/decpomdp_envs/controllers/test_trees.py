import copy
import json
import pickle

import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import from_trees
from decpomdp_envs.errors import ControllerError
from decpomdp_envs.trees.features import Feature, FeatureKind
from decpomdp_envs.trees.rules import MAX_DEPTH, Branch, Leaf, TreeRules
from tests.trees import AWKWARD, SAMPLE, random_tree


def test_the_sample_file_is_read_and_written_back(tmp_path):
    controller = dp.Controller.load(SAMPLE)
    controller.save(tmp_path / "again.json")

    assert controller.agents == ("scout", "porter", "guard")
    assert controller.trees[0] is controller.trees[1]
    assert controller.trees[2].root == Branch(
        Feature(FeatureKind.SUM, 0, 1), 0.01, Leaf([(0, 1)]), Leaf([(1, 1)])
    )
    assert (
        repr(controller) == "Controller(agents=3, leaves=(8, 8, 2), memory=(2, 2, 1), stochastic)"
    )
    assert (tmp_path / "again.json").read_text("utf-8") == SAMPLE.read_text("utf-8")


@pytest.mark.parametrize("entries", [("stage", "change", None, "sum"), AWKWARD])
def test_a_controller_of_trees_survives_saving_and_pickling(tmp_path, entries):
    controller = from_trees([random_tree(seed, 60, entries, AWKWARD) for seed in (0, 1, 0)])
    controller.save(tmp_path / "team.json")

    for again in (
        dp.Controller.load(tmp_path / "team.json"),
        pickle.loads(pickle.dumps(controller)),
    ):
        assert again == controller
        assert hash(again) == hash(controller)
        assert again.trees[0] is again.trees[2]
    assert controller != from_trees([random_tree(seed, 60, entries, AWKWARD) for seed in (0, 2, 0)])


def test_the_deepest_tree_can_be_saved_copied_and_printed(tmp_path):
    node = Leaf([(0, 1)])
    for threshold in range(MAX_DEPTH):
        node = Branch(Feature(FeatureKind.VALUE, 0), threshold, node, Leaf([(1, 1)]))
    controller = from_trees([TreeRules(node, ("x",), ("a", "b"))])
    controller.save(tmp_path / "deep.json")

    assert dp.Controller.load(tmp_path / "deep.json") == copy.deepcopy(controller)
    assert str(controller).splitlines()[1:3] == ["if x > 127: b", "elif x > 126: b"]


def test_a_controller_of_tables_has_no_trees():
    controller = dp.Controller.from_rule("dectiger", lambda *_: "listen")

    assert (controller.trees, controller.leaves) == (None, None)
    assert controller != dp.Controller.load(SAMPLE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 4', '"version": 3', 'a file with trees has "version": 4'),
        (
            '"angle", "spin"], "at',
            '"angle", "spn"], "at',
            "agent 2: at tree: unknown entry 'spn'; did",
        ),
        ('{"action": "1"}', '{"action": 1}', "at tree.else: an action must be a name in quotes"),
        ('{"action": "1"}', '"1"', "at tree.else: found '1'; write a test"),
        ('{"action": "1"}', '{"action": []}', "sum to 1"),
        ('"is": "load"', '"is": "lod"', "at tree.then: unknown action 'lod'"),
        ('["memory"], "is": 1', '["memory"], "is": 0.5', "must be a whole number"),
        ('["stage"]', '["time"]', r"cannot read \['time'\]; an input is"),
        ('"sum", "angle",', '"sum",', '"sum" takes 2 inputs; got 1'),
        ("0.01", "NaN", "must be a finite number"),
        ("0.01", '"0.01"', "with no quotes"),
        ("0.01", "1e400", "must be a finite number"),
        ('"at_most": 0.01', '"atmost": 0.01', "did you mean 'at_most'"),
        ("0.75", "0.7", "at tree.then.then: the probabilities .* sum to 1"),
        ('["left", 0.0]', '["right", 0.0]', "twice"),
        ('"load", "memory": 1', '"load", "memory": 2', "next memory must be from 0 to 1"),
        ('["angle", "spin"],\n', '["spin", "spin"],\n', '"entries" must be distinct'),
        ('null, "F', '"", "F', '"entries" must be distinct names'),
        ('"memory": 2', '"memory": 0', "1 or more"),
    ],
)
def test_a_broken_file_is_refused_with_the_place(tmp_path, old, new, message):
    text = SAMPLE.read_text("utf-8")
    assert old in text
    (tmp_path / "bad.json").write_text(text.replace(old, new), "utf-8")

    with pytest.raises(ControllerError, match=message):
        dp.Controller.load(tmp_path / "bad.json")


@pytest.mark.parametrize("depth", [MAX_DEPTH + 1, 100_000])
def test_an_absurdly_deep_file_is_refused(tmp_path, depth):
    document = json.loads(SAMPLE.read_text("utf-8"))
    document["agents"][2]["tree"] = "TREE"
    test = '{"if": "spin", "at_most": 0, "then": {"action": "0"}, "else": '
    tree = test * depth + '{"action": "1"}' + "}" * depth
    (tmp_path / "deep.json").write_text(json.dumps(document).replace('"TREE"', tree))

    with pytest.raises(ControllerError, match=r"more than 128 tests|nested too deeply"):
        dp.Controller.load(tmp_path / "deep.json")


@pytest.mark.parametrize(
    "use",
    [
        lambda model, trees: trees.tables,
        lambda model, trees: planners.evaluate(model, trees, horizon=3),
        lambda model, trees: planners.solve(model, 3, initial=trees),
        lambda model, trees: planners.simplify(model, trees, lose=0.1, horizon=3),
        lambda model, trees: planners.compress(model, trees, memory=1, horizon=3),
        lambda model, trees: planners.best_response(model, trees, 0, horizon=3),
        lambda model, trees: planners.cross_play(model, [trees, trees], horizon=3),
    ],
)
def test_whatever_needs_tables_says_so(use):
    with pytest.raises(ControllerError, match="needs a controller of tables"):
        use(dp.load("dectiger"), from_trees([random_tree(0, 4)] * 2))


@pytest.mark.parametrize("command", [["evaluate"], ["diagnose"], ["simplify", "--lose", "0.1"]])
def test_a_command_that_needs_tables_says_so(cli, command):
    run = cli(*command, "dectiger", SAMPLE)

    assert run.code != 0
    assert "needs a controller of tables" in " ".join(run.err.split())
