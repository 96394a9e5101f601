"""Output that cannot be written."""

import json
import os
import subprocess
import sys

import pytest

from planners.cli.app import main
from tests.support import ROOT

pytestmark = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a full device")


def exit_code(*arguments):
    with pytest.raises(SystemExit) as ended:
        main(list(arguments))
    return ended.value.code


def test_a_full_disk_gives_one_line_and_no_traceback():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "planners.cli", "--version"]
        ended = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, cwd=ROOT)

    assert ended.returncode == 2
    assert ended.stderr.startswith("Error: cannot write to standard output: No space left")
    assert ended.stderr.count("\n") == 1


@pytest.mark.parametrize("command", ["--help", "list", "info dectiger --json"])
@pytest.mark.parametrize("buffering", [1, -1])
def test_every_kind_of_output_is_guarded(command, buffering, capsys, monkeypatch):
    with open("/dev/full", "w", buffering) as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert exit_code(*command.split()) == 2

    assert "cannot write to standard output" in capsys.readouterr().err


def test_a_note_that_cannot_be_written_costs_no_result(tmp_path, capsys, monkeypatch):
    path = tmp_path / "tiger.dpomdp"
    exit_code("convert", "dectiger", str(path), "--discount", "0.9")
    capsys.readouterr()

    with open("/dev/full", "w", 1) as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", full)
        assert exit_code("bound", str(path), "--horizon", "1", "--json", "--jobs", "1") == 0

    assert json.loads(capsys.readouterr().out)["upper"] == pytest.approx(-2)
