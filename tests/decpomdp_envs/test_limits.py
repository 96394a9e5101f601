"""Oversized input is refused before it takes much memory."""

import gzip
import zipfile

import pytest

import decpomdp_envs as dp
from decpomdp_envs import limits
from decpomdp_envs.accessors import outcomes_of
from decpomdp_envs.benchmarks import fire_fighting
from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.model import progress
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


def test_rules_are_refused_once_the_limit_is_certain_to_be_passed(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ENTRIES", 1000)
    calls = []

    def step(state, actions):
        calls.append(state)
        return [(0.5, 0, (0,), 0), (0.5, 1, (0,), 0)]

    with pytest.raises(TooLargeError, match="FactoredBuilder"):
        dp.DecPOMDP.from_rules({0: 1}, step, actions=[1], states=range(990))
    assert len(calls) == 11


@pytest.mark.parametrize("sizes", [(2, 3, 3), (3, 2, 4), (1, 1, 2)])
def test_fire_fighting_knows_its_size_before_it_is_built(sizes, monkeypatch):
    entries = outcomes_of(fire_fighting.family(*sizes)).reward.size
    monkeypatch.setattr(limits, "MAX_ENTRIES", entries - 1)
    monkeypatch.setattr(dp.DecPOMDP, "from_rules", None)

    with pytest.raises(TooLargeError, match=f"has {entries:,} (or more )?stored entries"):
        fire_fighting.family(*sizes)


def test_a_slow_build_tells_of_its_progress(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_FIRST_NOTE", 0)
    monkeypatch.setattr(limits, "MAX_ENTRIES", 15)
    outcomes = [(0.5, 0, (0,), 0), (0.5, 1, (0,), 0)]

    with pytest.raises(TooLargeError):
        dp.DecPOMDP.from_rules({0: 1}, lambda *_: outcomes, actions=[1], states=range(10))
    dp.DecPOMDP.from_simulator(lambda _: 0, lambda *_: (0, (0,), 0), actions=[2], samples=5)

    rules, simulator = caplog.messages[:2]
    assert all(phrase in rules for phrase in ("1 of the 10 pairs", "20 stored", "FactoredBuilder"))
    assert "of at least 10 simulator steps" in simulator


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("5:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("0::/not/mounted/here", "memory.max"),
    ],
)
def test_the_memory_guard_sees_the_limit_of_a_job(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.joinpath("step_0").mkdir(parents=True)
    (tmp_path / file).parent.joinpath("step_0", "memory.max").write_text("max\n")
    (tmp_path / file).write_text("1000\n")
    (tmp_path / "cgroup").write_text(f"3:cpu:/elsewhere\n{line}\n")
    limits.require_memory(10**8, "a job", "none")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_PROCESS_CGROUPS", tmp_path / "cgroup")

    with pytest.raises(TooLargeError, match=r"0\.0 GB is available"):
        limits.require_memory(10**8, "a job", "none")


def test_the_memory_guard_asks_the_machine_where_there_is_no_sysconf(monkeypatch):
    here = limits.usable_memory()
    monkeypatch.delattr("os.sysconf", raising=False)

    assert limits.usable_memory() == pytest.approx(here, rel=0.01)
