import json
import shutil
import subprocess
from xml.etree import ElementTree

import pytest

from decpomdp_envs.accessors import from_trees
from decpomdp_envs.trees.features import Feature, FeatureKind
from decpomdp_envs.trees.rules import Branch, Leaf, TreeRules
from tests.trees import AWKWARD, SAMPLE, random_tree

RULES = """\
scout and porter (8 leaves, 2 memory states)
if |x - food x| + |y - food y| <= 1:
    if last action is load: wait (75%), load (25%); memory stays (90%), becomes 0 (10%)
    else: load; memory becomes 1
elif memory is 1: wait
elif x - food x <= -0.5: right [left]
elif agent is porter: left
elif change of Füllstand > 0.25: right
elif stage <= 10: left
else: wait

guard (2 leaves)
if angle + spin <= 0.01: action 0
else: action 1

An action in brackets is taken if a mask forbids those before it.
"""


def texts_in(svg):
    return [node.text for node in ElementTree.fromstring(svg).findall(".//{*}text")]


def test_show_prints_each_tree_once(cli):
    fields = json.loads(cli("show", SAMPLE, "--json").out)

    assert cli("show", SAMPLE).out == RULES
    assert (fields["groups"], fields["leaves"]) == ([[0, 1], [2]], [8, 8, 2])
    assert fields["rules"][2] == ["if angle + spin <= 0.01: action 0", "else: action 1"]


def test_a_model_cannot_be_applied_to_trees(cli):
    assert "controller of tables" in " ".join(
        cli("show", SAMPLE, "--model", "dectiger").err.split()
    )


@pytest.mark.parametrize(
    ("feature", "text"),
    [
        (Feature(FeatureKind.DIFFERENCE, 0, 1), '"stage" - "a - b" <= 0'),
        (Feature(FeatureKind.SUM, 5, 2), "(change of obs[1,2]) + obs[1,2] <= 0"),
        (Feature(FeatureKind.LENGTH, 2, 7), "|obs[1,2]| + |stage| <= 0"),
        (Feature(FeatureKind.EQUALS, 6, -1), "first decision"),
    ],
)
def test_no_test_reads_as_another(feature, text):
    root = Branch(feature, 0, Leaf([(0, 1)]), Leaf([(0, 1)]))
    controller = from_trees([TreeRules(root, ("stage", "a - b", "obs[1,2]"), ("go",))])

    assert str(controller).splitlines()[1] == f"if {text}: go"


def test_a_name_with_a_combining_accent_needs_no_quotes():
    root = Branch(Feature(FeatureKind.VALUE, 0), 0, Leaf([(0, 1)]), Leaf([(0, 1)]))

    assert "if Fu\u0308ll <= 0" in str(from_trees([TreeRules(root, ("Fu\u0308ll",), ("go",))]))


def test_64_leaves_take_little_more_than_a_line_each():
    text = str(from_trees([random_tree(0, 64, AWKWARD, AWKWARD)]))

    assert 64 < len(text.splitlines()) < 90
    assert "\x1b" not in text


@pytest.mark.parametrize("suffix", ["svg", "dot"])
def test_names_stay_text_in_a_picture(cli, tmp_path, suffix):
    if suffix == "dot" and not shutil.which("dot"):
        pytest.skip("Graphviz is not installed")
    pytest.importorskip("matplotlib")
    root = Branch(Feature(FeatureKind.VALUE, 0), 2, Leaf([(0, 1)]), Leaf([(1, 1)]))
    from_trees([TreeRules(root, ("$x$ \\n",), ('a"<b>&amp;', "b"))]).save(tmp_path / "team.json")
    out = tmp_path / f"team.{suffix}"

    assert cli("show", tmp_path / "team.json", "--out", out).code == 0

    svg = out.read_bytes() if suffix == "svg" else subprocess.check_output(["dot", "-Tsvg", out])
    expected = ["agent_0 (2 leaves)", '"$x$ \\n" <= 2', 'a"<b>&amp;', "b", "yes", "no"]
    assert sorted(filter(None, texts_in(svg))) == sorted(expected)


def test_too_many_leaves_for_a_picture_are_refused(cli, tmp_path):
    from_trees([random_tree(0, 513)]).save(tmp_path / "team.json")

    run = cli("show", tmp_path / "team.json", "--out", tmp_path / "team.png")

    assert "513 leaves" in run.err
    assert not (tmp_path / "team.png").exists()
