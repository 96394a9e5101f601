"""Choosing the reader for an environment."""

from typing import Any

import gymnasium
import pettingzoo

from decpomdp_envs.errors import InputError
from decpomdp_envs.foreign.env import ForeignEnv
from decpomdp_envs.foreign.gym import GymReader, GymTeamReader, is_team
from decpomdp_envs.foreign.jaxmarl import JaxMarlReader, is_jaxmarl
from decpomdp_envs.foreign.zoo import ZooReader


def read(env: Any, team_reward: str = "mean", split: bool | None = None) -> ForeignEnv:
    """The arguments are those of `DecPOMDP.from_env`."""
    if not isinstance(split, bool | None):
        raise InputError(f"split must be True, False or None; got {split!r:.80}")
    if isinstance(env, pettingzoo.ParallelEnv):
        return ZooReader(env, team_reward)
    if isinstance(env, gymnasium.Env):
        return (
            GymTeamReader(env, team_reward, split) if is_team(env) else GymReader(env, team_reward)
        )
    if is_jaxmarl(env):
        return JaxMarlReader(env, team_reward)
    raise InputError(
        "expected a PettingZoo parallel environment, a single Gymnasium one or JaxMARL's; "
        f"got a {type(env).__name__}{_conversion(env)}"
    )


def _conversion(env: Any) -> str:
    if not isinstance(env, pettingzoo.AECEnv):
        return ""
    if getattr(env, "metadata", {}).get("is_parallelizable"):
        return "; convert it with pettingzoo.utils.aec_to_parallel"
    return (
        ", whose agents take turns; convert it with "
        "pettingzoo.utils.conversions.turn_based_aec_to_parallel, which makes each turn a step, "
        "and let the state's key hold env.unwrapped.agent_selection"
    )
