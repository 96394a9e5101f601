import importlib

import pytest

from planners.experiments.speed.timing import Measurement

FIGURES = {
    "kernel": [Measurement("dense baseline / kernel", 900.0, 2.0, "us", at_least=400)],
    "loading": [Measurement("file / built-in", 3.0, 1.0, "s", at_most=2)],
    "environments": [Measurement("batch / single", 8.0, 1.0, "steps/s")],
}


@pytest.fixture(autouse=True)
def fixed_figures(monkeypatch):
    """Tests are never timed, so each part yields figures fixed here."""
    for part, figures in FIGURES.items():
        module = importlib.import_module(f"planners.experiments.speed.{part}")
        monkeypatch.setattr(module, "measure", lambda files, figures=figures: iter(figures))


def test_each_ratio_stands_beside_its_target(cli):
    report = cli("bench", "speed", "--json").json

    rows = [(row["part"], row["ratio"], row["met"]) for row in report["measurements"]]
    assert rows == [("kernel", 450, True), ("loading", 3, False), ("environments", 8, None)]
    assert report["met"] is False
    assert "yardstick, not a rival" in report["notes"][0]


def test_kernel_ratios_never_stand_without_their_caveat(cli, tmp_path):
    run = cli("bench", "speed", "--part", "kernel", "--out", tmp_path)

    for text in (run.out, (tmp_path / "speed.md").read_text()):
        assert all(words in text for words in ("450", "at least 400", "yardstick, not a rival"))
        assert "built-in" not in text


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--part", "kernal"], "did you mean 'kernel'"),
        (["lost.dpomdp"], "no model file lost.dpomdp"),
        (["--shard", "0/2"], "--shard is for sweeps"),
    ],
)
def test_bad_arguments_are_refused_before_measuring(cli, arguments, words):
    run = cli("bench", "speed", *arguments)

    assert (run.code, words in run.err, "Measured" in run.err) == (2, True, False)
