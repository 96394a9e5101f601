"""JaxMARL's masks. It needs an older Gymnasium than the extras do, so install it apart."""

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.foreign.reading import read

jaxmarl = pytest.importorskip("jaxmarl")
LogWrapper = pytest.importorskip("jaxmarl.wrappers.baselines").LogWrapper

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("wrap", [lambda env: env, LogWrapper])
def test_hanabis_legal_moves_are_masks(wrap):
    env = jaxmarl.make(
        "hanabi", num_colors=2, num_ranks=2, hand_size=2, num_cards_of_rank=np.array([2, 2])
    )
    foreign = read(wrap(env))

    step = foreign.begin()

    legal = env.get_legal_moves(getattr(foreign.state_holder, "env_state", foreign.state_holder))
    assert step.masks == [tuple(map(bool, legal[name])) for name in env.agents]
    assert [space.shape for space in foreign.observation_spaces] == [
        part.shape for part in step.observations
    ]


def test_masks_are_kept_under_wrappers():
    env = jaxmarl.make("SMAX", num_allies=2, num_enemies=2)

    masks = read(LogWrapper(LogWrapper(env))).begin().masks

    assert None not in masks
    assert masks == read(env).begin().masks


def test_our_own_environment_keeps_its_discount_under_a_wrapper():
    env = LogWrapper(dp.jax_env("dectiger", 10, discount=0.5))
    listen = dp.Controller.from_rule(dp.load("dectiger"), lambda *_: "listen")

    assert planners.simulate(env, listen, episodes=2).mean == pytest.approx(-4 * (1 - 0.5**10))
