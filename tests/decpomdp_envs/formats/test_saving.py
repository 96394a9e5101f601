import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import decpomdp_envs as dp
from decpomdp_envs import limits
from tests.check_values import assert_same_numbers
from tests.support import random_model

SAMPLES = Path(__file__).parent / "samples"


@st.composite
def models(draw, first_observations):
    sizes = st.lists(
        st.integers(1, 3), min_size=(agents := draw(st.integers(1, 3))), max_size=agents
    )
    return random_model(
        draw(st.integers(0, 999)),
        states=draw(st.integers(1, 4)),
        actions=draw(sizes),
        observations=draw(sizes),
        discount=draw(st.floats(0, 1)),
        reward_axes=draw(st.integers(2, 4)),
        zeros=draw(st.sampled_from([0, 0.5, 1])),
        first_observations=draw(first_observations),
    )


def reloaded(model, path):
    dp.save(model, path)
    return dp.load(path)


def looping(states=("s",), actions=("a",), observations=("y",), **settings):
    def step(state, _):
        return [(1 / len(observations), state, (seen,), 1) for seen in observations]

    return dp.DecPOMDP.from_rules(
        {states[0]: 1}, step, actions=[actions], states=states, **settings
    )


@given(models(st.booleans()))
def test_npz_reads_back_exactly(tmp_path_factory, model):
    assert reloaded(model, tmp_path_factory.getbasetemp() / "m.npz").digest == model.digest


def test_npz_keeps_a_long_row_exactly(tmp_path):
    size = 100_003
    model = dp.DecPOMDP.from_arrays(
        [[[1]]], np.full((1, 1, size), 1 / size), [[0]], [1], actions=[1], observations=[size]
    )

    assert reloaded(model, tmp_path / "m.npz") == model


@given(models(st.just(False)), st.sampled_from(["m.dpomdp", "m.DPOMDP.gz"]))
def test_dpomdp_reads_back_the_same(tmp_path_factory, model, name):
    copy = reloaded(model, tmp_path_factory.getbasetemp() / name)

    assert_same_numbers(copy, model, 1e-12)
    assert copy.discount == model.discount
    assert copy._outcomes.reward.tolist() == model._outcomes.reward.tolist()


names = st.lists(
    st.text(max_size=4) | st.sampled_from(["T", "*", "1", "0", "uniform", "start", "nan", "a b"]),
    min_size=1,
    max_size=3,
    unique=True,
)


@given(names, names, names, st.sampled_from(["m.dpomdp", "m.npz"]))
def test_any_names_read_back(tmp_path_factory, states, actions, observations, name):
    copy = reloaded(looping(states, actions, observations), tmp_path_factory.getbasetemp() / name)

    assert copy.states == tuple(states)
    assert (copy.actions, copy.observations) == ((tuple(actions),), (tuple(observations),))


@pytest.mark.parametrize("source", ["box-pushing", "grid-small", SAMPLES / "pumps.dpomdp"])
def test_the_text_is_in_the_strict_grammar(tmp_path, source):
    dp.save(source, tmp_path / "m.dpomdp")
    text = (tmp_path / "m.dpomdp").read_text("ascii")

    name = r"[A-Za-z][\w-]*"
    number = r"-?\d+(\.\d+)?(e[-+]\d+)?"
    listed = rf"(\d+|{name}( {name})*)\n"
    word = rf"(\d+|{name})"
    header = re.match(
        rf"(#.*\n)?agents: 2\ndiscount: {number}\nvalues: reward\nstates: {listed}"
        rf"start:\n{number}( {number})*\nactions:\n{listed * 2}observations:\n{listed * 2}",
        text,
    )
    entry = re.compile(
        rf"(T: {word} {word} : {word} : {word}|O: {word} {word} : {word} : {word} {word}"
        rf"|R: {word} {word} : {word} : (\* : \*|{word} : (\*|{word} {word}))) : {number}"
    )
    lines = text[header.end() :].splitlines()
    assert all(map(entry.fullmatch, lines))
    model = dp.load(source)
    sums = {}
    for *row, _, chance in (line.split(":") for line in lines if line[0] in "TO"):
        sums[tuple(row)] = sums.get(tuple(row), 0) + float(chance)
    assert list(sums.values()) == pytest.approx([1] * 2 * model.expected_reward.size, abs=5e-13)


def test_a_file_with_short_decimals_reads_back_exactly(tmp_path):
    model = dp.load(SAMPLES / "pump.pomdp")

    assert reloaded(model, tmp_path / "m.dpomdp") == model


def rules(step):
    return dp.DecPOMDP.from_rules({0: 0.5, 1: 0.5}, step, actions=[1])


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (looping(first_observations={"s": {("y",): 1}}), "before their first decision"),
        (rules(lambda s, _: [(0.5, s, (0,), 0), (0.5, s, (0,), 1)]), "only in their reward"),
        (rules(lambda s, _: [(1, 0, (s,), 0)]), "state before the step"),
        (rules(lambda s, _: [(1, 0, (0,), 0), (s * 1e-20, 0, (1,), 0)]), "state before the step"),
        (
            rules(lambda s, _: [(0.5 + s * 1e-9, 0, (0,), 0), (0.5 - s * 1e-9, 0, (1,), 0)]),
            "state before the step",
        ),
    ],
)
def test_dpomdp_refuses_what_it_cannot_hold_and_keeps_the_old_file(tmp_path, model, cause):
    (tmp_path / "m.dpomdp").write_text("old")

    with pytest.raises(dp.InputError, match=rf"{cause}.*\.npz"):
        dp.save(model, tmp_path / "m.dpomdp")

    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    assert reloaded(model, tmp_path / "m.npz") == model


def test_a_file_too_large_to_read_back_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1000)

    with pytest.raises(dp.InputError, match=r"too large.*\.npz"):
        dp.save("dectiger", tmp_path / "m.dpomdp")


@pytest.mark.parametrize("name", ["m.txt", "m", "m.pomdp", "missing/m.npz"])
def test_a_bad_path_is_refused(tmp_path, name):
    with pytest.raises(dp.InputError, match=r"which format|does not exist"):
        dp.save("dectiger", tmp_path / name)


@pytest.mark.parametrize("name", ["pumps-v1.npz", "pumps-v1.dpomdp"])
def test_version_1_files_still_load(name):
    model = dp.load(SAMPLES / name)
    expected = dp.load(SAMPLES / "pumps.dpomdp")

    assert_same_numbers(model, expected, 1e-15)
    assert (model.states, model.discount) == (expected.states, 0.95)


def test_a_names_comment_that_no_longer_fits_is_refused(tmp_path):
    text = (SAMPLES / "pumps-v1.dpomdp").read_text().replace('"dry", ', "")
    (tmp_path / "m.dpomdp").write_text(text)

    with pytest.raises(dp.InputError, match=r"line 1: .* 3 names"):
        dp.load(tmp_path / "m.dpomdp")


def header_with(**changes):
    def change(header):
        return np.frombuffer(json.dumps(json.loads(header.tobytes()) | changes).encode(), np.uint8)

    return change


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("header", header_with(version=4), "version 4.*upgrade"),
        ("header", header_with(format="other"), "not a model written by save"),
        ("header", header_with(states=10**10), "limit"),
        ("header", header_with(discount="1"), "discount"),
        ("probability", lambda values: values * 0.9, "sums to 0.9"),
        ("probability", lambda values: values.astype(object), "does not hold numbers"),
        ("reward", lambda values: values * np.nan, "finite"),
        ("next_state", lambda values: values + 1, "next state"),
        ("row_start", lambda values: values * 10**12, "row_start"),
        ("first_state", lambda values: values + 10**12, "first_state"),
        ("first_observations", lambda values: values + 1, "first observation must be"),
    ],
)
def test_an_altered_npz_is_refused(tmp_path, name, change, cause):
    with np.load(SAMPLES / "pumps-v1.npz") as stored:
        np.savez(tmp_path / "m.npz", **{**stored, name: change(stored[name])})

    with pytest.raises(dp.InputError, match=cause):
        dp.load(tmp_path / "m.npz")


def test_an_array_that_overstates_its_shape_is_refused_without_allocating(tmp_path):
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        claim, {"descr": "<f8", "fortran_order": False, "shape": (1, 10**14)}
    )
    with (
        zipfile.ZipFile(SAMPLES / "pumps-v1.npz") as old,
        zipfile.ZipFile(tmp_path / "m.npz", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, claim.getvalue() if name == "reward.npy" else old.read(name))

    with pytest.raises(dp.InputError, match="damaged"):
        dp.load(tmp_path / "m.npz")


def test_someone_elses_npz_points_to_from_arrays(tmp_path):
    np.savez(tmp_path / "m.npz", T=np.eye(2))

    with pytest.raises(dp.InputError, match="from_arrays"):
        dp.load(tmp_path / "m.npz")
