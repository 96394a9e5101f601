"""What valid text means. Expected tables are written out by hand, or filled in densely."""

import gzip
import itertools
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import decpomdp_envs as dp
import planners
from decpomdp_envs.formats import reader, source
from tests.check_values import assert_same_numbers

SAMPLES = Path(__file__).parent / "samples"
PUMPS = (SAMPLES / "pumps.dpomdp").read_text("utf-8")
PUMP = (SAMPLES / "pump.pomdp").read_text("utf-8")


def read(text):
    return reader.read(text.encode())


def test_every_form_of_dpomdp_entry_fills_the_cells_it_names():
    moves = np.tile(np.eye(3), (4, 1, 1))
    emissions = np.full((4, 3, 4), 0.25)
    moves[0] = [[0.5, 0.5, 0], [0, 0.25, 0.75], [0, 0, 1]]
    moves[2:, 2] = [0, 0.9, 0.1]
    moves[3, 1] = 1 / 3
    moves[1, 1] = [0.6, 0.4, 0]
    emissions[3, 0] = [0.7, 0.1, 0.1, 0.1]
    emissions[3, 2] = [0.1, 0.1, 0.1, 0.7]
    emissions[:2, 0] = [1, 0, 0, 0]
    emissions[2, 2] = [0, 0, 0.5, 0.5]
    rewards = np.full((4, 3, 3, 4), -1.0)
    rewards[:, :, 2] = -1250.5
    rewards[3, 0] = np.arange(1, 13).reshape(3, 4)
    rewards[2, 2, 1] = [0, 2.5, 0, -2.5]

    assert read(PUMPS) == dp.DecPOMDP.from_arrays(
        *(moves, emissions, rewards, [0.5, 0.25, 0.25]),
        states=["dry", "damp", "inondé"],
        actions=[["rest", "pump"]] * 2,
        observations=[["low", "high"], 2],
        discount=0.95,
    )


def test_cassandras_format_is_one_agent_and_ignores_line_breaks():
    costs = np.full((2, 2, 2, 2), 0.0)
    costs[:, 1] = 4
    costs[1, 0] = [[1, 2], [3, 4]]

    assert read(PUMP) == dp.DecPOMDP.from_arrays(
        [[[0.75, 0.25], [0, 1]], [[0.875, 0.125]] * 2],
        [[[0.5, 0.5]] * 2, [[0.5, 0.5], [0.25, 0.75]]],
        -costs,
        [0.5, 0.5],
        states=["dry", "wet"],
        actions=[["rest", "pump"]],
        observations=[["low", "high"]],
        discount=0.9,
    )


SAVED_AS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16, big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "latin-1": lambda text: text.encode("latin-1"),
    "a latin-1 comment in utf-8": lambda text: b"# caf\xe9 \x85 1\n" + text.encode(),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "padded lines": lambda text: text.replace("\n", " \t\n  ").encode(),
    "blank lines": lambda text: text.replace("\n", "\n\n").encode(),
    "comments": lambda text: text.replace("\n", ' # T: "a, b\n').encode(),
    "no last line break": lambda text: text.rstrip().encode(),
    "ctrl-z": lambda text: text.encode() + b"\x1a",
    "tight colons": lambda text: text.replace(" :", ":").replace(": ", ":").encode(),
    "loose colons": lambda text: text.replace(":", " : ").encode(),
    "quotes": lambda text: text.replace("rest", '"rest"').replace("*", '"*"').encode(),
    "curly quotes": lambda text: text.replace("uniform", "\u201cuniform\u201d").encode("cp1252"),
    "minus signs": lambda text: text.replace(" -", " \u2212").encode(),
    "other numerals": lambda text: text.replace("0.25", "+.25").replace("0.75", "75E-2").encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
}


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize("text", [PUMPS, PUMP], ids=["dpomdp", "pomdp"])
def test_the_way_a_file_was_saved_changes_nothing(tmp_path, text, way):
    path = tmp_path / "misleading.npz"
    path.write_bytes(SAVED_AS[way](text))

    assert dp.load(path) == read(text)


@pytest.mark.parametrize("size", [1, 7, 50])
def test_statements_and_line_numbers_carry_across_blocks(monkeypatch, size):
    whole = read(PUMPS)
    monkeypatch.setattr(source, "_BLOCK", size)

    assert read(PUMPS) == whole
    with pytest.raises(dp.InputError, match="line 41: 'x'"):
        read(PUMPS.replace("9 10 11", "9 x 11"))


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("start: damp", [0, 1, 0]),
        ("start: 2", [0, 0, 1]),
        ("start: 0 1 0", [0, 1, 0]),
        ("start: uniform", [1 / 3] * 3),
        ('start:\n"uniform"', [1 / 3] * 3),
        ("", [1 / 3] * 3),
        ("start include: dry 2 dry", [0.5, 0, 0.5]),
        ("start exclude: dry", [0, 0.5, 0.5]),
        ("start: dry damp", [0.5, 0.5, 0]),
    ],
)
@pytest.mark.parametrize("last", [False, True])
def test_each_form_of_start(line, expected, last):
    text = PUMPS.replace("start:\n0.5 0.25 0.25", "" if last else line) + (line if last else "")

    assert read(text).start == pytest.approx(expected)


def test_the_short_reward_covers_every_next_state_and_observation():
    assert read(PUMPS + "R: pump * : damp : 7") == read(PUMPS + "R: pump * : damp : * : * : 7")


def test_values_may_be_left_out():
    assert read(PUMPS.replace("values: reward", "")) == read(PUMPS)


def test_keywords_may_be_names():
    model = read(PUMPS.replace("damp", "T").replace("dry", "start").replace("low", "states"))

    assert model.states[:2] == ("start", "T")
    assert model.expected_reward.tolist() == read(PUMPS).expected_reward.tolist()


def test_one_agent_may_list_its_names_beside_the_keyword():
    model = read(
        "agents:1\ndiscount:1\nstates:1\nstart: 1.0\nactions: a b\nobservations: 1\n"
        "T:*:\nidentity\nO:*:\nuniform\nR: b : 0 : 3"
    )

    assert model.actions == (("a", "b"),)
    assert model.expected_reward.tolist() == [[0], [3]]


def test_an_observation_row_may_be_empty_where_nothing_leads_to_it():
    text = "discount: 1\nstates: 2\nactions: 1\nobservations: 1\nT: 0 : * : 1 1\nO: 0 : 1 : 0 1"

    assert read(text).outcomes(0, 0) == [(1.0, 1, (0,), 0.0)]


def test_a_huge_default_costs_nothing_once_it_is_replaced():
    header = "discount: 1\nstates: 50000\nactions: 2\nobservations: 1\nO: * uniform\n"

    model = read(header + "T: * uniform\nT: * : * : * 0\nT: * identity\nR: * : * : * : * 2")

    assert model.outcomes(49_999, 1) == [(1.0, 49_999, (0,), 2.0)]


SHAPE = (2, 3, 2, 2, 2, 2)  # two actions, state, next state, two observations
selections = st.tuples(*(st.none() | st.integers(0, size - 1) for size in SHAPE))


@given(st.lists(st.tuples(selections, st.integers(-3, 3)), max_size=12), st.booleans())
def test_later_entries_replace_earlier_ones_cell_by_cell(entries, one_at_a_time):
    lines = ["agents: 2\ndiscount: 1\nstates: 2\nactions:\n2\n3\nobservations:\n2\n2"]
    lines += ["T: * :\nuniform\nO: * :\nuniform", "R: 0 : 0 : 0" if one_at_a_time else ""]
    rewards = np.zeros(SHAPE)
    for selection, value in entries:
        rewards[tuple(slice(None) if index is None else index for index in selection)] = value
        words = ["*" if index is None else index for index in selection]
        lines.append("R: {} {} : {} : {} : {} {} : {}".format(*words, value))
    expected = dp.DecPOMDP.from_arrays(
        *(np.full((6, 2, 2), 0.5), np.full((6, 2, 4), 0.25), rewards.reshape(6, 2, 2, 4)),
        start=[0.5, 0.5],
        actions=[2, 3],
        observations=[2, 2],
    )

    assert_same_numbers(read("\n".join(lines)), expected, 0)


def test_joint_indices_count_with_the_last_of_three_agents_fastest():
    lines = ["agents: 3\ndiscount: 1\nstates: 1\nactions:\n2\n1\n3\nobservations:\n1\n2\n2"]
    lines += ["T: * : * : * : 1\nO: * : * : 1 : 1", *(f"R: {a} : * : {a}" for a in range(6))]
    model = read("\n".join(lines))

    for joint, actions in enumerate(itertools.product(range(2), range(1), range(3))):
        assert model.outcomes(0, actions) == [(1.0, 0, (0, 0, 1), joint)]


RESETTING = """discount: 0.5
values: reward
states: dry wet
actions: wait fix
observations: ok bad
start: 0.25 0.75
T: wait : * : dry 1
T: fix : * reset
O: * uniform
R: * : wet : * : * 4
"""


@pytest.mark.parametrize(
    "entry",
    ["T: fix : * reset", "T: fix reset", "T: fix identity\nT: 1 : 0 reset\nT: 1 : 1\nreset"],
)
def test_reset_copies_the_start_into_a_row(tmp_path, entry):
    (tmp_path / "m.pomdp").write_text(RESETTING.replace("T: fix : * reset", entry))

    model = dp.load(tmp_path / "m.pomdp")

    assert planners.solve(model, 3, planner="random").value == pytest.approx(4.125)


def test_a_start_after_reset_is_refused(tmp_path):
    start = "start: 0.25 0.75\n"
    (tmp_path / "m.pomdp").write_text(RESETTING.replace(start, "") + start)

    with pytest.raises(dp.InputError, match="line 10: 'start' must come before any 'reset'"):
        dp.load(tmp_path / "m.pomdp")


def test_one_agents_actions_and_observations_are_written_as_indices(tmp_path):
    (tmp_path / "m.pomdp").write_text(RESETTING + "R: fix : dry : wet : bad 7\n")
    model = dp.load(tmp_path / "m.pomdp")

    dp.save(model, tmp_path / "m.dpomdp")

    header, first, entries = (tmp_path / "m.dpomdp").read_text().partition("\nT:")
    assert {"wait", "fix", "ok", "bad"} <= set(header.split())
    assert not {"wait", "fix", "ok", "bad"} & set((first + entries).split())
    assert dp.load(tmp_path / "m.dpomdp") == model
