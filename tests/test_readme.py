import re
import runpy
import shlex

from tests.support import ROOT

README = (ROOT / "README.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", README, re.MULTILINE | re.DOTALL)


def test_its_python_runs_and_prints_what_its_comments_say(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,) = blocks("python")
    (tmp_path / "readme.py").write_text(code)

    runpy.run_path("readme.py")

    said = re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)
    assert said
    assert capsys.readouterr().out.splitlines() == said


def test_its_first_command_plans_and_then_checks(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps = [shlex.split(step) for step in blocks("sh")[0].replace("\\\n", "").split("&&")]

    solve, simulate = (step[1:] for step in steps if step[0].endswith("/decpomdp"))

    assert "published" in cli(*solve).out
    assert cli(*simulate, "--json").json["consistent"]


def test_ci_runs_its_test_command():
    assert blocks("sh")[1] in (ROOT / ".ci" / "run").read_text()


def test_the_slurm_script_names_its_shell():
    assert "```sh\n#!/bin/bash\n#SBATCH" in (ROOT / "docs" / "sweeps.md").read_text(
        encoding="utf-8"
    )
