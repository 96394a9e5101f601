"""Every built-in, through its registered id, under PettingZoo's and Gymnasium's own checkers."""

import subprocess
import sys

import gymnasium
import pettingzoo
import pettingzoo.test as zoo
import pytest
from gymnasium.utils.env_checker import check_env

import decpomdp_envs as dp
from decpomdp_envs.benchmarks.registry import BENCHMARKS
from tests.support import random_controller

pytestmark = pytest.mark.filterwarnings(
    "error",
    # PettingZoo says these of any team whose agents differ in size.
    "ignore:Agents have different observation space sizes",
    "ignore:Agents have different action space sizes",
    "ignore:Observations are different shapes",
)


@pytest.mark.parametrize("encoding", ["one-hot", "index"])
@pytest.mark.parametrize("name", BENCHMARKS)
def test_every_view_passes_its_frameworks_checks(name, encoding):
    env_id = f"decpomdp/{name}-v0"

    def parallel():
        return pettingzoo.make("parallel", env_id, encoding=encoding)

    def aec():
        return pettingzoo.make("aec", env_id, encoding=encoding)

    zoo.parallel_api_test(parallel(), num_cycles=30)
    zoo.parallel_seed_test(parallel, num_cycles=30)
    zoo.api_test(aec(), num_cycles=30)
    zoo.seed_test(aec, num_cycles=30)
    zoo.state_test(aec(), parallel(), num_cycles=30)
    check_env(gymnasium.make(env_id, encoding=encoding).unwrapped)
    teammates = random_controller(dp.load(name), 3)
    alone = dp.agent_env(name, 3, agent=1, teammates=teammates, encoding=encoding)
    check_env(alone, skip_render_check=True)


def test_one_decision_passes_check_env():
    check_env(dp.gym_env("dectiger", 1), skip_render_check=True)


def test_an_id_has_horizon_20_and_takes_options():
    assert pettingzoo.make("parallel", "decpomdp/dectiger-v0").horizon == 20
    assert pettingzoo.make("aec", "decpomdp/dectiger-v0", max_cycles=3).max_cycles == 3
    env = gymnasium.make("decpomdp/dectiger-n-v0", horizon=5, params={"agents": 4}, discount=0.5)
    core = env.unwrapped
    assert (core.horizon, core.n_agents, core.model.discount) == (5, 4, 0.5)


@pytest.mark.parametrize("mode", [None, "sync"])
def test_make_vec_gives_the_native_batch_or_gymnasiums_own(mode):
    env = gymnasium.make_vec("decpomdp/dectiger-v0", num_envs=3, vectorization_mode=mode)
    env.reset(seed=0)

    assert isinstance(env, type(dp.batch_env("dectiger", 1))) == (mode is None)
    assert env.step(([0, 0, 0], [0, 0, 0]))[1].tolist() == [-2, -2, -2]


def test_running_an_environment_loads_neither_numba_nor_the_planners():
    code = (
        "import sys, gymnasium; gymnasium.make('decpomdp_envs:decpomdp/dectiger-v0').reset();"
        "print([name for name in ('numba', 'planners') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
