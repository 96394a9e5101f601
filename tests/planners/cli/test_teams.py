"""The commands on factored models and shared controllers."""

import csv
import json
import shutil
import subprocess

import pytest

import decpomdp_envs as dp
from decpomdp_envs.text import agents_title
from tests.support import ROOT

ISLANDS = ("aloha", "--param", "agents=40")
SAMPLE = ROOT / "tests" / "decpomdp_envs" / "controllers" / "samples" / "shared-v2.json"


@pytest.fixture
def shared_file(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    evens = ",".join(map(str, range(0, 40, 2)))
    run = cli(
        "solve",
        *ISLANDS,
        "--horizon",
        2,
        "--planner",
        "random",
        "--share",
        evens,
        "--time-limit",
        0.1,
        "--out",
        "c.json",
    )
    assert "(an estimate, standard error" in run.out
    return "c.json"


def test_a_shared_table_is_written_once_and_read_back_as_one(shared_file):
    with open(shared_file) as file:
        document = json.load(file)
    tables = dp.Controller.load(shared_file).tables

    assert (document["version"], document["agents"][38]) == (3, {"same_as": 0})
    assert (len(tables), tables[38] is tables[0], tables[1] is tables[0]) == (40, True, False)


def test_version_2_still_opens_and_a_bad_reference_is_named(tmp_path):
    assert dp.Controller.load(SAMPLE).tables[2][0, 1, 0, :, 0].tolist() == [0.25, 0.75]
    for wrong in ("2", "-1", "true", '0, "memory": 1'):
        (tmp_path / "c.json").write_text(
            SAMPLE.read_text().replace('"same_as": 0', f'"same_as": {wrong}', 1)
        )
        with pytest.raises(dp.InputError, match=r"agent 1: .*same_as"):
            dp.Controller.load(tmp_path / "c.json")


def test_a_large_model_is_simulated_but_not_evaluated(cli, shared_file):
    fields = cli("simulate", *ISLANDS, shared_file, "--episodes", 100, "--trace", "--json").json
    refusal = cli("evaluate", *ISLANDS, shared_file)

    assert (fields["exact"], fields["consistent"], fields["stderr"] > 0) == (None, None, True)
    assert fields["trace"][0]["state"].startswith("backlog0=0 backlog1=0")
    assert (refusal.code, "`simulate`" in refusal.err) == (2, True)


def test_show_groups_agents_that_act_alike(cli, shared_file):
    run = cli("show", shared_file, "--model", *ISLANDS, "--json", "--out", "c.dot")
    first = run.json["rules"][0][0]

    assert (run.json["groups"], run.json["estimated"]) == ([list(range(40))], True)
    assert (first["observation"], first["frequency"]) == ("start", pytest.approx(0.5))
    assert "estimates" in run.err
    assert cli("show", shared_file).out.startswith("island0 to island39\n")


def test_titles_shorten_regular_runs():
    assert agents_title([0, 1]) == "agent_0 and agent_1"
    assert agents_title([0, 2, 4, 6, 7]) == "agent_0, agent_2, ..., agent_6 and agent_7"
    assert agents_title([0, 1, 3, 7, 15], most=2) == "agent_0, agent_1 and 3 more"


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_c_header_holds_a_shared_table_once(cli, tmp_path):
    cli("export", SAMPLE, tmp_path / "c.h")
    (tmp_path / "main.c").write_text(
        '#include "c.h"\nint main(void) { decpomdp_state s, t; decpomdp_reset(&s); t = s;\n'
        "return 10 * decpomdp_agent2_step(&s, DECPOMDP_AGENT2_START, 0.3)"
        " + decpomdp_agent1_step(&t, DECPOMDP_AGENT1_START, 0.2); }"
    )
    subprocess.run(["cc", "-Wall", "-Werror", "main.c"], cwd=tmp_path, check=True)

    assert subprocess.run([tmp_path / "a.out"]).returncode == 10
    assert (tmp_path / "c.h").read_text().count("_cumulative[] =") == 1


def test_info_counts_variables_and_draws_who_influences_whom(cli, tmp_path):
    builder = dp.FactoredBuilder()
    for name, watches in (('lead"er', []), ("follower", ['lead"er']), ("loner", [])):
        builder.agent(name, 2, 2)
        builder.observation(name, watches, lambda *seen: sum(seen))
    dp.save(builder.build(), tmp_path / "m.npz")

    cli("info", tmp_path / "m.npz", "--graph", tmp_path / "m.dot")
    facts = cli("info", *ISLANDS, "--graph", tmp_path / "row.dot", "--json").json

    graph = (tmp_path / "m.dot").read_text()
    assert ('label="lead\\"er"' in graph, graph.count("->"), "a0 -> a1;" in graph) == (
        True,
        1,
        True,
    )
    assert (facts["agents"], facts["variables"], facts["states"], facts["flattens"]) == (
        40,
        40,
        None,
        False,
    )
    assert "a7 -> a8 [dir=both]" in (tmp_path / "row.dot").read_text()
    assert "about 10^19" in cli("info", *ISLANDS).out
    assert "for factored models" in cli("info", "dectiger", "--graph", tmp_path / "t.dot").err


@pytest.mark.parametrize("agents", [1, 30])
def test_info_draws_a_picture(cli, tmp_path, agents):
    pytest.importorskip("matplotlib")

    cli("info", "sysadmin", "--param", f"agents={agents}", "--graph", tmp_path / "ring.svg")

    assert f">admin{agents - 1}<" in (tmp_path / "ring.svg").read_text()


@pytest.mark.slow
def test_a_sweep_labels_its_estimates(cli, tmp_path):
    (tmp_path / "s.toml").write_text(
        'horizons = 2\nplanners = "random"\ntime_limit = 0.1\nshared = true\n'
        'models = [{model = "aloha", params = {agents = 40}}, "aloha"]'
    )

    run = cli("bench", tmp_path / "s.toml", "--out", tmp_path, "--jobs", 1)

    with open(tmp_path / "runs.csv") as file:
        rows = [(row["estimated"], float(row["stderr"]) > 0) for row in csv.DictReader(file)]
    assert rows == [("yes", True), ("no", False)]
    assert run.out.count("estimate, standard error") == 1
    assert all('"same_as": 0' in file.read_text() for file in (tmp_path / "runs").iterdir())
