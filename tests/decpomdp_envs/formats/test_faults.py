"""Bad files get our own error, with the file, the line and the cause."""

import bz2
import contextlib
import gzip
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import decpomdp_envs as dp
from tests.support import random_controller

SAMPLES = Path(__file__).parent / "samples"
PUMPS = (SAMPLES / "pumps.dpomdp").read_text("utf-8")


def refusal(path, data):
    path.write_bytes(data)
    with pytest.raises(dp.InputError) as caught:
        dp.load(path)
    assert str(path) in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("# Two", "Two", 1, "put # before it"),
        ("agents:", "Agents:", 2, "did you mean 'agents'"),
        ("north south", "north south // two robots", 2, "'//' does not begin a comment"),
        ("north south", "north south% two\n% robots", 3, "begin a comment with #"),
        ("north south", "north south /* two */", 2, "begin a comment with #"),
        ("north south", "north south (two robots)", 2, "begin a comment with #"),
        ("0.95", "0.95 % as in the paper", 3, "begin a comment with #"),
        ("0 0.9 0.1", "0 0.9 0.1 // leaks", 21, "begin a comment with #"),
        ("0 0.9 0.1", "0 reset", 21, "whole row of T"),
        ("north south", "0", 2, "from 1 up"),
        ("north south", "3", 8, "one line for each of the 3 agents"),
        ("agents: north south", "", 8, "'agents: 2'"),
        ("0.95", "0,95", 3, "decimal comma"),
        ("0.95", "0.95\0", 3, "null byte"),
        ("0.95", "\x1b[1m0.95", 3, "escape code"),
        ("0.95", "1.5", 3, "from 0 to 1"),
        ("0.95", "95%", 3, "percentage"),
        ("0.95", "", 3, "nothing follows"),
        ("reward", "rewards", 4, "did you mean 'reward'"),
        ("values: reward", "discount: 1", 4, "already given on line 3"),
        ("values: reward", "partitionSizes:\n2", 4, "unknown keyword 'partitionSizes'"),
        ("dry damp", "dry, damp", 5, "only spaces between names"),
        ("dry damp", "dry dry", 5, "'dry' twice"),
        ("dry damp", '"bone dry" damp', 5, "quotes must enclose one word"),
        ("0.5 0.25 0.25", "0,5 0,25 0,25", 7, "decimal comma"),
        ("0.5 0.25 0.25", "1.5 -0.25 -0.25", 7, "from 0 to 1"),
        ("0.5 0.25 0.25", "3", 6, "start state 3 is out of range"),
        ("0.5 0.25 0.25", "dray", 7, "did you mean 'dry'"),
        ("start:\n0.5 0.25 0.25", "start exclude: 0 1 2", 6, "excludes every state"),
        ("identity", "Identity", 15, "did you mean 'identity'"),
        ("identity", "identity\n1", 16, "follows 'identity'"),
        ("identity", "identity T: * :", 15, "must begin a line"),
        ("0 0.25 0.75", "0 1/4 3/4", 18, "fraction"),
        ("0 0.25 0.75", "0.25 0.75", 16, "has 8 numbers and needs 9"),
        ("0 0.9 0.1", "0 0.9 0.1 0", 20, "has 4 numbers and needs 3"),
        ("T: 3", "T: 4", 22, "joint action index 4 is out of range"),
        ("T: 3", "T: 0 2", 22, "action index 2 is out of range for agent 1"),
        ("T: 3", "T: pump", 22, "one action for each of the 2 agents"),
        ("T: 3", "t: 3", 22, "did you mean 'T'"),
        ("T: 3", "T 3", 22, "needs a colon"),
        ("damp : 0.4", "damp : -0.4", 24, "never negative"),
        ("damp : 0.4", "damp : nan", 24, "where a number is needed"),
        ("damp : 0.4", "damp : 0,4", 24, "decimal comma"),
        ("damp : 0.4", "damp :", 24, "must end in one number"),
        ("damp : 0.4", "damp : 0.4 0.1", 24, "must end in one number"),
        ("damp : 0.4", "damp : 0.4\n70 more", 25, "must end in one number"),
        ("damp : 0.4", "damp 0.4", 24, "add a colon"),
        ("damp : 0.4", "damp : low 0 : 0.4", 24, "too many colons"),
        ("damp : 0.4", "dry damp : 0.4", 24, "needs one state"),
        ("high * :", "hihg * :", 35, "unknown observation 'hihg' for agent 0"),
        ("-1250.5", "-1_250.5", 37, "where a number is needed"),
        ("-1250.5", "-1,250", 37, "comma"),
        ("-1250.5", "1e999", 37, "out of range"),
        ("R: pump pump : dry :", "R: pump pump :", 38, "too few colons"),
        ("1 2 3 4\n5 6 7 8\n9 10 11 12", "1", 38, "has 1 numbers and needs 12"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, line, cause):
    message = refusal(tmp_path / "m.dpomdp", PUMPS.replace(old, new, 1).encode())

    assert f"line {line}:" in message
    assert cause in message


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"# nothing\n", "empty"),
        (b"\x89PNG\0\0", "binary"),
        (b"stages = []", "begins with a header"),
        (bz2.compress(PUMPS.encode()), "bzip2"),
        (gzip.compress(PUMPS.encode())[:-20], "cut short"),
        (PUMPS.encode("utf-16")[:-1], "cut short"),
        (PUMPS.replace("discount: 0.95", "").encode(), "no 'discount:' line"),
        (PUMPS.replace("0.4", "0.3").encode(), "T row for action 'rest pump' and state 'damp'"),
        (PUMPS.replace("1 0 0 0", "0 0 0 0").encode(), "O row for action 'rest rest'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_of_the_whole_file_is_named(tmp_path, data, cause):
    assert cause in refusal(tmp_path / "m.dpomdp", data)


def test_the_first_fault_in_the_file_is_the_one_reported(tmp_path):
    text = PUMPS + "R: * : * : * : * : x\nT: * : * : * : y\n"

    assert "line 44: 'x'" in refusal(tmp_path / "m.dpomdp", text.encode())


@st.composite
def damaged(draw, data):
    """`data` after a few cuts, changed bytes, insertions and shuffles."""
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(data)))
        kind = draw(st.sampled_from(["cut", "change", "insert", "drop", "shuffle"]))
        if kind == "shuffle":
            separator = draw(st.sampled_from([b"\n", b" "]))
            pieces = data[at:].split(separator)
            draw(st.randoms(use_true_random=True)).shuffle(pieces)
            data = data[:at] + separator.join(pieces)
        elif kind == "insert":
            extra = draw(st.sampled_from(b': * \n " - e9 [ { 99999999999 uniform'.split(b" ")))
            data = data[:at] + extra + data[at:]
        elif kind == "change":
            data = data[:at] + draw(st.binary(min_size=1, max_size=1)) + data[at + 1 :]
        else:
            data = data[:at] + (data[at + draw(st.integers(1, 9)) :] if kind == "drop" else b"")
    return data


@pytest.mark.parametrize("name", [*sorted(path.name for path in SAMPLES.iterdir()), "gzip"])
@settings(max_examples=150)
@given(data=st.data())
def test_a_damaged_model_file_is_a_valid_model_or_our_own_error(tmp_path_factory, name, data):
    whole = (
        gzip.compress(PUMPS.encode(), mtime=0) if name == "gzip" else (SAMPLES / name).read_bytes()
    )
    path = tmp_path_factory.getbasetemp() / "damaged-model"
    path.write_bytes(data.draw(damaged(whole)))

    with contextlib.suppress(dp.InputError):
        model = dp.load(path)
        model = model.flatten() if isinstance(model, dp.FactoredDecPOMDP) else model
        assert sum(outcome[0] for outcome in model.outcomes(0, 0)) == pytest.approx(1)


@pytest.mark.parametrize("zeros", [0.5, 1])
@settings(max_examples=150)
@given(data=st.data())
def test_a_damaged_controller_file_is_valid_or_our_own_error(tmp_path_factory, zeros, data):
    path = tmp_path_factory.getbasetemp() / "damaged-controller.json"
    random_controller(dp.load("dectiger"), stages=2, zeros=zeros).save(path)
    path.write_bytes(data.draw(damaged(path.read_bytes())))

    with contextlib.suppress(dp.InputError):
        controller = dp.Controller.load(path)
        assert controller.tables[0][0, -1, 0].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "said", "unsaid"),
    [
        ('<?xml version="1.0"?>\n<pomdpx id="a b">', "looks like XML", "#"),
        ('{"format": "a controller"}', "looks like JSON", "#"),
        (PUMPS + "OO: * : * : * : * : 1\n", "unknown keyword 'OO'", "did you mean"),
        (PUMPS + "TR: * : * : * : 1\n", "unknown keyword 'TR'", "did you mean"),
    ],
)
def test_a_hint_does_not_mislead(tmp_path, text, said, unsaid):
    message = refusal(tmp_path / "model", text.encode())

    assert (said in message, unsaid in message) == (True, False)
