import subprocess
import sys
from pathlib import Path

import pytest

import decpomdp_envs as dp


@pytest.mark.parametrize("name", ["Box_Pushing", "boxpushing", "BOX-PUSHING"])
def test_case_and_separators_do_not_matter_in_a_name(name):
    assert dp.load(name) == dp.load("box-pushing")


def test_a_path_or_a_separator_or_a_suffix_means_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dp.save("recycling", "dectiger.npz")
    Path("dectiger").write_bytes(Path("dectiger.npz").read_bytes())

    for source in (Path("dectiger"), "./dectiger", "dectiger.npz"):
        assert dp.load(source) == dp.load("recycling")
    assert len(dp.load("dectiger").states) == 2


def test_a_discount_replaces_the_models_own_in_a_copy():
    assert dp.load("dectiger", discount=0).discount == 0
    assert dp.load(dp.load("dectiger"), discount=0.9).discount == 0.9
    assert dp.load("dectiger").discount == 1


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        ("dectigre", {}, "did you mean 'dectiger'"),
        ("dectiger", {"params": {"agents": 3}}, "use the family dectiger-n"),
        ("dectiger-n", {"params": {"agent": 3}}, "did you mean 'agents'"),
        ("dectiger-n", {"params": {"agents": 2.5}}, "whole number"),
        ("cue-relay", {"params": {"cues": 1}}, "2 or more"),
        ("dectiger", {"discount": 2}, "from 0 to 1"),
        ("mine.npz", {"params": {"agents": 3}}, "only built-in families"),
        ("mien.npz", {}, "no file mien.npz; did you mean 'mine.npz'"),
        ("recycling.dpomdp", {}, "give just 'recycling'"),
        ("./", {}, "cannot read"),
        ("a\0.dpomdp", {}, "cannot read"),
        (3, {}, "expected a model"),
    ],
)
def test_a_bad_request_is_refused(tmp_path, monkeypatch, source, settings, message):
    monkeypatch.chdir(tmp_path)
    dp.save("dectiger", "mine.npz")

    with pytest.raises(dp.InputError, match=message):
        dp.load(source, **settings)


def test_reading_a_file_needs_neither_numba_nor_the_planners(tmp_path):
    dp.save("dectiger", tmp_path / "m.dpomdp")
    code = "import sys, decpomdp_envs as dp; dp.load(sys.argv[1]); print(*sys.modules)"

    modules = subprocess.check_output([sys.executable, "-c", code, tmp_path / "m.dpomdp"]).split()

    assert {b"numba", b"planners"}.isdisjoint(modules)
