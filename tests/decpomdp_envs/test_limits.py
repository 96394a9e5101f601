"""Oversized input is refused before it takes much memory."""

import gzip
import zipfile

import pytest

import decpomdp_envs as dp
from decpomdp_envs import limits
from decpomdp_envs.errors import TooLargeError
from planners.experiments.speed.timing import peak_bytes


def text(states=2, agents=2, actions=2, observations=2, entries=""):
    actions, observations = (f"{count}\n" * min(agents, 40) for count in (actions, observations))
    header = f"agents: {agents}\ndiscount: 1\nstates: {states}\nstart: 0\n"
    return f"{header}actions:\n{actions}observations:\n{observations}{entries}".encode()


def assert_refused_within(megabytes, message, job):
    def refused():
        with pytest.raises(TooLargeError, match=message):
            job()

    assert peak_bytes(refused) < megabytes * 1e6


UNIFORM = "T: * :\nuniform\nO: * :\nuniform\n"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (text(states=10**10), "line 3: .* 10,000,000,000 states"),
        (text(states="9" * 5000), "states"),
        (text(agents=10**9), "agents"),
        (text(agents=20, actions=3), "joint actions"),
        (text(agents=10, observations=10), "joint observations"),
        (text(states=10**6, actions=100), "pairs of state and joint action"),
        (text(states=10**5, entries=UNIFORM), "40,000,000,000 stored entries"),
        (text(states=300, observations=20, entries=UNIFORM), "144,000,000 stored entries"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_short_file_that_describes_too_much(tmp_path, data, message):
    (tmp_path / "m.dpomdp").write_bytes(data)

    assert_refused_within(100, message, lambda: dp.load(tmp_path / "m.dpomdp"))


def test_uniform_over_a_million_states(tmp_path):
    (tmp_path / "m.dpomdp").write_bytes(text(states=10**6, entries=UNIFORM))

    with pytest.raises(TooLargeError, match="4,000,000,000,000 stored entries"):
        dp.load(tmp_path / "m.dpomdp")


def test_a_gzip_bomb_of_4_gigabytes(tmp_path):
    (tmp_path / "m.gz").write_bytes(gzip.compress(b"\n" * 2**20) * 4096)

    assert_refused_within(400, "decompressed size", lambda: dp.load(tmp_path / "m.gz"))


def test_an_npz_bomb(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_NPZ_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "m.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.npy", bytes(2**23))

    assert_refused_within(4, "decompressed size", lambda: dp.load(tmp_path / "m.npz"))


def test_a_line_without_end(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINE_LENGTH", 1000)
    (tmp_path / "m.dpomdp").write_bytes(text() + b"0 " * 1000)

    assert_refused_within(10, "a line has more", lambda: dp.load(tmp_path / "m.dpomdp"))


def test_rules_with_no_end_of_states():
    with pytest.raises(TooLargeError, match="more than 250,000 states"):
        dp.DecPOMDP.from_rules({0: 1}, lambda state, _: [(1, state + 1, (0,), 0)], actions=[1])


@pytest.mark.parametrize(("first", "grow"), [("", lambda s: s + "x"), ((), lambda s: (s, 0))])
def test_rules_whose_states_keep_growing(first, grow, monkeypatch):
    monkeypatch.setattr(limits, "MAX_NAME_CHARACTERS", 10**6)

    with pytest.raises(TooLargeError, match="keeps growing"):
        dp.DecPOMDP.from_rules({first: 1}, lambda s, _: [(1, grow(s), (0,), 0)], actions=[1])


def test_a_step_with_no_end_of_outcomes(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ENTRIES", 1000)

    with pytest.raises(TooLargeError, match="stored entries"):
        dp.DecPOMDP.from_rules({0: 1}, lambda *_: iter(lambda: (1, 0, (0,), 0), 0), actions=[1])


def test_a_simulator_with_no_end_of_states_is_found_out_with_few_samples():
    calls = []

    def step(state, actions, rng):
        calls.append(state)
        return state + 1, (0,), 0

    with pytest.raises(TooLargeError, match="keeps growing"):
        dp.DecPOMDP.from_simulator(lambda rng: 0, step, actions=[100], samples=10_000)
    assert len(calls) <= limits.MAX_SIMULATOR_STEPS / 10_000


def test_a_simulator_with_a_continuous_reward(monkeypatch):
    monkeypatch.setattr(limits, "MAX_SAMPLED_OUTCOMES", 500)

    with pytest.raises(TooLargeError, match="round any continuous reward"):
        dp.DecPOMDP.from_simulator(
            lambda rng: 0, lambda state, _, rng: (0, (0,), rng.random()), actions=[1]
        )


@pytest.mark.parametrize(
    ("name", "key"),
    [
        *((name, "agents") for name in ("dectiger-n", "broadcast-n", "fire-fighting-n")),
        *(("fire-fighting-n", key) for key in ("houses", "levels")),
        *(("delayed-cue", key) for key in ("agents", "cues", "delay")),
        ("cue-relay", "cues"),
    ],
)
def test_a_family_at_an_absurd_size(name, key):
    assert_refused_within(1, "limit", lambda: dp.load(name, params={key: 10**9}))
