"""Choosing the reader for an environment."""

import inspect
from typing import Any

import gymnasium
import pettingzoo
from gymnasium.vector import VectorEnv

from decpomdp_envs.errors import InputError
from decpomdp_envs.foreign.env import ForeignEnv
from decpomdp_envs.foreign.gym import GymReader, GymTeamReader, is_team
from decpomdp_envs.foreign.jaxmarl import JaxMarlReader, is_jaxmarl
from decpomdp_envs.foreign.vector import FirstCopy, VectorCopies
from decpomdp_envs.foreign.zoo import ZooReader


def read(env: Any, team_reward: str = "mean", split: bool | None = None) -> ForeignEnv:
    """The arguments are those of `DecPOMDP.from_env`. A reader is returned as it is."""
    if isinstance(env, ForeignEnv):
        return env
    if not isinstance(split, bool | None):
        raise InputError(f"split must be True, False or None; got {split!r:.80}")
    env = made(env)
    if isinstance(env, pettingzoo.ParallelEnv):
        return ZooReader(env, team_reward, split)
    if isinstance(env, VectorEnv):
        first = FirstCopy(env)
        reader = read(first, team_reward, split)
        reader.given = env
        reader.copies = first.copies = VectorCopies(env, reader)
        return reader
    if isinstance(env, gymnasium.Env):
        return (GymTeamReader if is_team(env) else GymReader)(env, team_reward, split)
    if is_jaxmarl(env):
        return JaxMarlReader(env, team_reward, split)
    raise InputError(
        "expected a PettingZoo parallel environment, a Gymnasium one or JaxMARL's, or a function "
        f"that makes one; got a {type(env).__name__}{_conversion(env)}"
    )


def is_maker(env: Any) -> bool:
    """Whether this is a function or a class that makes an environment."""
    return isinstance(env, type) or (callable(env) and not hasattr(env, "reset"))


def made(env: Any) -> Any:
    """The environment that a function makes. Anything else is returned as it is."""
    if not is_maker(env):
        return env
    try:
        inspect.signature(env).bind()
    except TypeError as error:
        raise InputError(
            f"a function that makes an environment is called without arguments ({error}); bind "
            "them with a lambda or functools.partial"
        ) from None
    except ValueError:  # a compiled function may not tell its signature
        pass
    return env()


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
