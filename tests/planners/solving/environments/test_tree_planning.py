"""`solve_env` with decision trees."""

import io
import json
import math
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import TransformObservation

import decpomdp_envs as dp
import planners
from benchmarks import feature_tasks
from benchmarks.foraging import Foraging
from planners.runtime.compiling import working_seconds
from planners.solving.environments import env_task, tree_planning
from planners.trees import sampling
from tests.planners.trees.tasks import Larger, Unlike

solve = partial(planners.solve_env, horizon=math.inf, budget=5000, leaves=4, episodes=200, jobs=1)


@pytest.fixture(scope="module")
def planned():
    return solve(Larger(), features=["a", "b"])


def test_it_finds_the_one_test_that_matters(planned):
    fresh = planners.simulate(Larger(), planned.controller, episodes=500, seed=7)

    assert fresh.mean > 3.8
    assert abs(planned.value - fresh.mean) <= 4 * math.hypot(planned.stderr, fresh.stderr)
    assert (planned.estimated, planned.stopped) == (True, "finished")
    assert planned.controller.leaves[0] <= 4
    assert "a - b" in str(planned.controller)


def test_the_history_is_a_learning_curve(planned):
    curve = json.loads(json.dumps(planned.settings))["curve"]

    assert len(planned.history) == len(curve["samples"]) == len(curve["stderr"]) > 5
    assert planned.history[0].value == pytest.approx(2, abs=4 * curve["stderr"][0])
    assert planned.history[-1].value > 3.5
    assert curve["samples"] == sorted(set(curve["samples"]))


@pytest.mark.parametrize("budget", [1, 2, 7, 600, 2000])
def test_the_budget_is_kept(budget):
    env = Larger()

    result = solve(env, budget=budget, episodes=3)

    assert result.settings["samples"] == env.calls - 3 * 5 <= budget


@pytest.mark.parametrize("pay", [1e-12, 1e12])
def test_the_unit_of_the_reward_does_not_matter(pay):
    assert solve(Larger(pay)).value > 3.7 * pay


def test_a_hidden_entry_is_not_used():
    result = solve(Larger(), features=["a", None])

    assert result.controller.trees[0].entries == ("a", None)
    assert result.value == pytest.approx(3, abs=0.3)


def test_unlike_agents_get_their_own_trees_and_obey_their_masks():
    result = solve(Unlike(), budget=8000, leaves=8, team_reward="sum")

    scout, left, right = result.controller.trees
    assert left == right != scout
    assert result.value > 7


def test_a_vector_environment_plays_all_its_copies():
    env = gymnasium.vector.SyncVectorEnv([Larger] * 4)

    result = solve(env)

    assert result.value > 3.7
    assert min(copy.calls for copy in env.envs) > 1000


def test_an_environment_without_a_state_gets_trees_unasked():
    result = solve(Larger(), leaves=None)

    assert result.value > 3.7
    assert (result.settings["planner"], result.settings["leaves"]) == ("trees", 64)


def test_so_does_one_with_too_many_states_and_their_samples_count(monkeypatch):
    monkeypatch.setattr(dp.limits, "MAX_STATES", 300)
    env = Larger()

    result = solve(env, state=lambda env: tuple(env.numbers), leaves=None)

    assert result.controller.leaves is not None
    assert result.settings["samples"] == env.calls - 200 * 5 <= 5000


def test_neither_an_executor_nor_a_callback_changes_the_result(planned):
    reports = []
    with ThreadPoolExecutor(2) as executor:
        result = solve(Larger, features=["a", "b"], executor=executor, callback=reports.append)

    assert (result.controller, result.value) == (planned.controller, planned.value)
    assert 5 <= len(reports) <= 10
    assert {report.stopped for report in reports} == {"interrupted"}


def test_a_callback_can_end_the_search():
    def stop(_):
        raise StopIteration

    result = solve(Larger(), callback=stop)

    assert result.stopped == "interrupted"
    assert result.settings["samples"] < 1500


def test_ctrl_c_gives_the_trees_so_far():
    class Interrupting(Larger):
        def step(self, action):
            if self.calls == 2502 and not hasattr(self, "has_interrupted"):
                self.has_interrupted = True
                raise KeyboardInterrupt
            return super().step(action)

    with pytest.raises(planners.Interrupted) as interruption:
        solve(Interrupting())

    assert interruption.value.result.stopped == "interrupted"
    assert interruption.value.result.value > 3


def test_under_a_time_limit_all_phases_still_run(monkeypatch):
    env = Larger()
    began = working_seconds()
    for module in (sampling, tree_planning, env_task):  # a clock that counts the calls
        monkeypatch.setattr(module, "working_seconds", lambda: began + env.calls / 1000)

    result = solve(env, budget=32_000, time_limit=6, episodes=None)

    assert (result.stopped, result.settings["samples"] < 6000) == ("time_limit", True)
    assert result.value > 3.5
    assert result.settings["still_gaining"] is True  # the curve rises until the last third


def test_it_goes_on_from_initial_trees(planned, tmp_path):
    planned.controller.save(tmp_path / "first.json")

    result = solve(Larger(), budget=600, leaves=None, initial=tmp_path / "first.json")

    assert result.value > 3.7
    assert result.controller.trees[0].entries == ("a", "b")


def test_the_option_deterministic_is_obeyed():
    result = solve(Foraging(5, 2, 1), options={"deterministic": True}, budget=2000, episodes=5)

    assert all(tree.deterministic for tree in result.controller.trees)


def test_a_terminal_shows_a_progress_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())

    solve(Larger(), budget=600)

    assert "Planning" in terminal.getvalue()


def seeing(number):
    space = spaces.Box(-np.inf, np.inf, (2,), float)
    return TransformObservation(Larger(), lambda _: np.array([0, number]), space)


@pytest.mark.parametrize(
    ("env", "arguments", "message"),
    [
        (Larger, {"leaves": 0}, "leaves"),
        (Larger, {"leaves": 10**6}, "up to 1,024 leaves"),
        (Larger, {"memory": 1000}, "1,000 memory states"),
        (Larger, {"features": ["a"]}, "features has 1 names"),
        (Larger, {"risk": -1}, "does not take `risk`"),
        (Larger, {"risk": -1, "leaves": None}, r"no method state\(\).*does not take `risk`"),
        (Larger, {"planner": "jesp"}, "does not take `planner`"),
        (Larger, {"options": {"period": 2}}, "period"),
        (Larger, {"callback": 3}, "callback must be"),
        (Unlike, {"shared": True}, "leave `shared` out"),
        (partial(Larger, math.nan), {}, "rewards must be finite"),
        (partial(seeing, math.nan), {}, r"'obs\[1\]'.* is nan"),
        (partial(seeing, 1e300), {}, "too large to learn from"),
        (partial(gymnasium.make, "Pendulum-v1"), {}, "(?i)continuous|discrete"),
    ],
)
def test_bad_input_is_refused_with_its_cause(env, arguments, message):
    with pytest.raises(dp.InputError, match=message):
        solve(env(), **arguments)


def test_a_function_that_cannot_leave_the_process_is_refused():
    lock = threading.Lock()

    with pytest.raises(dp.InputError, match="give jobs=1"):
        solve(lambda: lock and Larger(), jobs=2)


def test_an_initial_controller_that_does_not_fit_is_refused(planned):
    tables = planners.solve("dectiger", 1).controller

    with pytest.raises(dp.InputError, match="distil"):
        solve(Larger(), initial=tables)
    with pytest.raises(dp.InputError, match="raise `leaves`"):
        solve(Larger(), initial=planned.controller, leaves=1)
    with pytest.raises(dp.InputError, match="hidden"):
        solve(Larger(), initial=planned.controller, features=["a", None])
    with pytest.raises(dp.InputError, match="reads 2 entries"):
        solve(gymnasium.make("CartPole-v1"), initial=planned.controller)


@pytest.mark.slow
def test_processes_give_the_same_result_and_find_an_environment_registered_here(monkeypatch):
    spec = gymnasium.envs.registration.EnvSpec("Larger-v0", Larger)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)

    alone, together = (
        solve(lambda: gymnasium.make("Larger-v0"), budget=200_000, jobs=jobs) for jobs in (1, 2)
    )

    assert together.controller == alone.controller


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_result(planned):
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}

    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        result = solve(lambda: Larger(), features=["a", "b"], executor=client)

    assert result.controller == planned.controller


@pytest.mark.slow
def test_cart_pole_is_balanced_with_eight_leaves():
    assert solve(gymnasium.make("CartPole-v1"), budget=200_000, leaves=8, episodes=50).value > 480


@pytest.mark.slow
def test_a_noisy_cue_needs_a_second_memory_state():
    search = partial(solve, feature_tasks.NoisyCue(), leaves=8, episodes=1000)

    assert search(memory=1, budget=50_000).value < 0.6
    assert search(memory=2, budget=200_000).value > 0.95


@pytest.mark.slow
def test_a_team_learns_to_forage_in_the_real_package():
    pytest.importorskip("lbforaging")
    env = feature_tasks.foraging("5x5-2p-1f-coop")

    assert solve(env, budget=60_000, leaves=16, team_reward="sum").value > 0.9


def test_the_fast_copy_of_foraging_has_the_rules_of_the_package():
    pytest.importorskip("lbforaging")
    real = feature_tasks.foraging("6x6-3p-2f")
    copy = Foraging(6, 3, 2)
    real.action_space.seed(0)
    earned = 0.0
    for seed in range(40):
        seen = real.reset(seed=seed)[0][0].reshape(-1, 3)
        copy.reset(seed=0)
        copy.foods[:] = seen[:2]
        copy.agents[:] = seen[2:]
        copy.total = copy.left = int(seen[:2, 2].sum())
        is_over = False
        while not is_over:
            actions = real.action_space.sample()
            expected, rewards, is_over, *_ = real.step(actions)
            observations, reward, has_ended, *_ = copy.step(actions)
            assert np.array_equal(observations, expected)
            assert (reward, has_ended) == (pytest.approx(sum(rewards)), is_over)
            earned += reward
    assert earned > 2
