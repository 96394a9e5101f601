import shutil
import subprocess

import numpy as np
import pytest

from decpomdp_envs.accessors import from_trees
from decpomdp_envs.trees.rules import Branch, Leaf, TreeRules
from decpomdp_envs.trees.running import TreeAgent
from tests.trees import AWKWARD, SAMPLE, random_tree

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
STRICT = ["-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror"]
RESET, WAIT, ACT_UNMASKED, ACT = range(4)

# A record is what to do, the agent, a uniform number, five entries and four flags.
PLAYER = """
#include <stdio.h>
#include "team.h"
#include "team.h"
int main(void)
{
    team_state states[3];
    double record[12];
    for (int agent = 0; agent < 3; agent++) team_reset(&states[agent]);
    while (fread(record, sizeof record, 1, stdin) == 1) {
        int agent = (int)record[1], action = -2;
        unsigned char flags[4], *allowed = record[0] == 3 ? flags : 0;
        team_state *state = &states[agent];
        for (int k = 0; k < 4; k++) flags[k] = record[8 + k] != 0;
        if (record[0] == 0) team_reset(state);
        else if (record[0] == 1) team_wait(state);
        else if (agent == 0) action = team_agent0_step(state, record + 3, allowed, record[2]);
        else if (agent == 1) action = team_agent1_step(state, record + 3, allowed, record[2]);
        else action = team_agent2_step(state, record + 3, allowed, record[2]);
        printf("%d %ld\\n", action, state->memory);
    }
    return 0;
}
"""
ENTRIES = (*AWKWARD[:2], None, *AWKWARD[2:])


@pytest.fixture
def play_in_c(cli, tmp_path):
    def play(trees, records):
        from_trees(trees, AWKWARD[:3]).save(tmp_path / "team.json")
        assert (
            cli("export", tmp_path / "team.json", tmp_path / "team.h", "--prefix", "team").code == 0
        )
        (tmp_path / "main.c").write_text(PLAYER)
        compiler = ["cc", "-std=c99", "-O1", *STRICT, "main.c", "-o", "main"]
        subprocess.run(compiler, cwd=tmp_path, check=True)
        data = np.array(records, float).tobytes()
        ran = subprocess.run(tmp_path / "main", input=data, capture_output=True, check=True)
        return np.array(ran.stdout.split(), int).reshape(-1, 2).tolist()

    return play


@pytest.mark.parametrize("count", [3000, pytest.param(115_000, marks=pytest.mark.slow)])
def test_c_acts_as_python_does(play_in_c, monkeypatch, count):
    trees = [random_tree(seed, 64, ENTRIES, AWKWARD) for seed in (0, 1, 0)]
    rng = np.random.default_rng(0)
    commands = rng.choice(4, count, p=[0.08, 0.02, 0.3, 0.6])
    # Sums of tenths meet a threshold exactly, or miss it by a rounding error.
    entries = rng.integers(-4, 5, (count, 5)) / 10
    entries[::7] = entries[::7].astype(np.float32)
    records = np.column_stack(
        [commands, rng.integers(3, size=count), rng.random(count), entries]
        + [rng.random(count) < 0.6 for _ in range(4)]
    )
    ties = []
    leaf_at = TreeRules.leaf_at

    def counting_ties(tree, inputs):
        node = tree.root
        ties.append(False)
        while isinstance(node, Branch):
            value = node.feature.value(inputs)
            ties[-1] |= value == node.threshold and node.feature.a < tree.inputs.last_action
            node = node.low if value <= node.threshold else node.high
        return leaf_at(tree, inputs)

    monkeypatch.setattr(TreeRules, "leaf_at", counting_ties)
    agents = [TreeAgent(tree, number) for number, tree in enumerate(trees)]
    expected = []
    for record in records:
        agent = agents[int(record[1])]
        action = -2
        if record[0] == RESET:
            agent.reset()
        elif record[0] == WAIT:
            agent.wait()
        else:
            allowed = record[8:] > 0 if record[0] == ACT else None
            action = agent.decide(record[3:8], allowed, record[2])
        expected.append([action, agent.memory])

    assert play_in_c(trees, records) == expected
    assert len(ties) > count / 1.15
    assert sum(ties) > count / 10


def test_c_refuses_a_nan_unless_it_is_hidden(play_in_c):
    tree = TreeRules(Leaf([(2, 1)], [(1, 1)]), ENTRIES, AWKWARD, memory=2)
    observations = [[np.nan, 0, 0, 0, 0], [0, 0, 0, 0, -np.inf], [0, 0, np.nan, 0, 0]]
    records = [[ACT_UNMASKED, 0, 0, *entries, 0, 0, 0, 0] for entries in observations]

    assert play_in_c([tree] * 3, records) == [[-1, 0], [-1, 0], [2, 1]]


@pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
def test_the_header_is_also_cpp(cli, tmp_path):
    assert cli("export", SAMPLE, tmp_path / "team.h").code == 0
    (tmp_path / "main.cpp").write_text('#include "team.h"\n')

    compiled = subprocess.run(["c++", *STRICT, "-fsyntax-only", "main.cpp"], cwd=tmp_path)

    assert compiled.returncode == 0
