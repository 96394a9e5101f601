"""Estimating the discounted return of any policy by running episodes.

`simulate` checks its arguments, and picks one of three ways to play:

- `batches.py` runs a controller on a model's simulator;
- `views.py` runs any policy in one of our environments;
- `foreign.py` runs any policy on the raw observations of any environment.
"""

import contextlib
import dataclasses
import logging
import math
import os
from typing import Any

import gymnasium
import pettingzoo
from gymnasium.vector import VectorEnv

from decpomdp_envs import Controller, ControllerPolicy, InputError
from decpomdp_envs.accessors import horizon_on
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.controllers.foreign_policy import reads_raw_observations
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.gym import AgentEnv
from decpomdp_envs.envs.wrappers import as_parallel_view, episode_length, model_behind
from decpomdp_envs.errors import TooLargeError, whole_number
from decpomdp_envs.files import PathLike
from decpomdp_envs.foreign.jaxmarl import is_jaxmarl
from decpomdp_envs.foreign.reading import made
from decpomdp_envs.loading import Model, as_model, as_tabular
from planners.evaluation.batches import run_batches
from planners.evaluation.episodes import decisions_played
from planners.evaluation.estimate import Estimate
from planners.evaluation.extrapolation import long_run, unsettled_note
from planners.evaluation.forbidden import require_allowed
from planners.evaluation.foreign import simulate_foreign
from planners.evaluation.long_run import EndingChain
from planners.evaluation.rare_events import with_unseen_events
from planners.evaluation.views import Policy, VectorPolicy, run_episodes, run_vector
from planners.runtime.method import can_flatten
from planners.runtime.objective import Objective, checked_objective, is_open_ended


def simulate(
    env: Any,
    policy: Policy | Controller | PathLike,
    *,
    episodes: int = 1000,
    seed: int = 0,
    horizon: int | float | None = None,
    discount: float | None = None,
    team_reward: str | None = None,
    split: bool | None = None,
    average: bool = False,
) -> Estimate:
    """Estimate the mean of a policy's discounted return. The team's reward counts once.

    The result says which horizon it covers, and how many episodes were cut short there.

    Args:
        env: A `parallel_env`, `gym_env`, `agent_env`, `batch_env` or `jax_env`, which may be
            wrapped; a model, on which a controller runs in batches; any PettingZoo parallel,
            Gymnasium, Gymnasium vector or JaxMARL environment; or a function that makes one. An
            infinite episode is played until a millionth of its weight is left.
        policy: A function from the environment's observations to its actions. If it has a `reset`
            method, that is called before each episode. A controller, or its path, serves as well.
            In a vector environment the function acts for all copies at once.
        episodes: The number of episodes.
        seed: Seeds the environment, and a controller. Any other policy has its own randomness.
        horizon: For a model or an environment of your own, the most decisions. None means the
            controller's length, or `math.inf` if it loops or has trees.
        discount: For an environment of your own. None means 1.
        team_reward: For an environment of your own, "mean" or "sum" of the agents' rewards. None
            means "mean".
        split: As for `DecPOMDP.from_env`. None means as the controller was planned.
        average: For a model and a looping controller, estimate the long-run amounts per decision.
            The first third of each episode is a warm-up. `horizon` is the episodes' length, and
            None means 600 decisions, or up to 9,600 in fewer episodes while there is a trend.
    """
    episodes = whole_number(episodes, "episodes")
    if isinstance(policy, str | os.PathLike):
        policy = as_controller(policy)
    if checked_objective([], None, 0.0, average).average:
        if (discount, team_reward, split) != (None, None, None):
            raise InputError("average takes no `discount`, `team_reward` or `split`; drop them")
        return _average_on_model(env, policy, horizon, episodes, seed)
    env = made(env)
    controller = _controller_of(policy)
    has_trees = controller is not None and controller.trees is not None
    sets_task = any(value is not None for value in (horizon, discount, team_reward))
    if not sets_task:
        env = as_parallel_view(env)
    model = model_behind(env)
    needs_reader = has_trees and model is not None and (sets_task or isinstance(env, VectorEnv))
    if needs_reader or is_foreign(env, policy):
        if discount is None:
            discount = 1.0
            if model is not None and not _is_for_estimate(controller, env):
                discount = model.discount
        team_reward = team_reward or "mean"
        return simulate_foreign(
            env, policy, episodes, seed, horizon, discount, team_reward, split, is_batched=True
        )
    if split is False and not has_trees:
        raise InputError(
            "the agents of a model each have their own observations, so split=False does not "
            "apply; use decpomdp_envs.centralised(model) to let them all see everything"
        )
    if discount is not None or team_reward is not None:
        raise InputError(
            "a model has its own discount and one reward; give `discount` and `team_reward` only "
            "with an environment of your own, or use load(model, discount=...)"
        )
    if isinstance(env, Model | str | os.PathLike):
        return _on_model(as_model(env), policy, horizon, episodes, seed)
    return _in_view(env, policy, horizon, episodes, seed, split)


def _in_view(
    env: Any, policy: Any, horizon: object, episodes: int, seed: int, split: bool | None
) -> Estimate:
    """Simulate in one of our environments."""
    controller = _controller_of(policy)
    progress = progress_of(env)
    if not isinstance(env, pettingzoo.ParallelEnv | gymnasium.Env | VectorEnv):
        raise InputError(
            "simulate needs a parallel_env, gym_env, agent_env, batch_env, jax_env or model; "
            f"got a {type(env).__name__}"
        )
    if horizon is not None:
        raise InputError("an environment has its own horizon; give `horizon` only with a model")
    model = progress.setup.model
    is_batch = isinstance(env, VectorEnv)
    if controller is not None and controller.trees is not None:
        policy = ControllerPolicy(controller, seed, env=env, split=split)
        controller = None  # nothing can be proved about it from the model's tables
    elif controller is not None:
        if isinstance(env.unwrapped, AgentEnv):
            raise InputError("a controller acts for the whole team; simulate it in a parallel_env")
        given = controller
        controller = as_controller(given, model)
        _require_playable(model, controller, episode_length(env))
        if is_batch:
            policy = VectorPolicy(within_masks(controller, model), seed)
        elif isinstance(policy, Controller) or controller is not given:
            policy = ControllerPolicy(controller, seed)
    if not callable(policy):
        raise InputError(
            "the policy must be a function from observations to actions, or a Controller; "
            f"got a {type(policy).__name__}"
        )
    play = run_vector if is_batch else run_episodes
    forbidden_before = progress.forbidden_actions
    tally = play(env, policy, decisions_played(model.discount, progress.length), episodes, seed)
    estimate = dataclasses.replace(
        tally.estimate(),
        horizon=episode_length(env),
        discount=model.discount,
        forbidden_actions=progress.forbidden_actions - forbidden_before,
    )
    return with_unseen_events(estimate, model, controller, episode_length(env))


def is_foreign(env: Any, policy: Any) -> bool:
    """Whether the policy reads the observations of an environment of the user's own."""
    if is_jaxmarl(env):
        return True
    if not isinstance(env, pettingzoo.ParallelEnv | gymnasium.Env | VectorEnv):
        return False
    if model_behind(env) is None:
        return True
    return _is_for_estimate(_controller_of(policy), env)


def _is_for_estimate(controller: Controller | None, env: Any) -> bool:
    """Whether these are tables that name the raw observations of the environment."""
    if controller is None or controller.trees is not None:
        return False
    return reads_raw_observations(controller, env)


def _controller_of(policy: Any) -> Controller | None:
    if isinstance(policy, ControllerPolicy):
        return policy.controller
    return policy if isinstance(policy, Controller) else None


def _on_model(model: Model, policy: Any, horizon: Any, episodes: int, seed: int) -> Estimate:
    if callable(policy) and not isinstance(policy, ControllerPolicy):
        raise InputError(
            "a function reads encoded observations, so it needs an environment from decpomdp_envs, "
            "such as parallel_env(model, horizon), in place of the model"
        )
    controller = as_controller(_controller_of(policy) or policy, model)
    horizon = _require_playable(model, controller, horizon)
    decisions = decisions_played(model.discount, horizon)
    tally = run_batches(model, controller, decisions, episodes, seed)
    estimate = dataclasses.replace(tally.estimate(), horizon=horizon, discount=model.discount)
    return with_unseen_events(estimate, model, controller, horizon)


def _average_on_model(env: Any, policy: Any, horizon: Any, episodes: int, seed: int) -> Estimate:
    given = _controller_of(policy)
    if not isinstance(env, Model | str | os.PathLike) or given is None:
        raise InputError(
            "average needs a model and a controller; in an environment, simulate a long horizon "
            "and take the mean of the later part of `by_stage`"
        )
    model = as_model(env)
    controller = as_controller(given, model)
    Objective(average=True).horizon_of(controller, model, None)
    require_allowed(model, controller, math.inf)
    lengths = [] if horizon in (None, math.inf) else [whole_number(horizon, "the horizon")] * 2
    run = long_run(model, controller, episodes, seed, *lengths)
    if not run.has_settled:
        logging.getLogger("planners").warning(unsettled_note(run))
    return with_unseen_events(run.estimate, model, controller, math.inf, run.window)


def _require_playable(model: Model, controller: Controller, horizon: object) -> int | float:
    """Refuse a controller that breaks a mask or may never finish. Returns the checked horizon."""
    decisions = horizon_on(controller, model, horizon)
    require_allowed(model, controller, decisions)
    if is_open_ended(model, decisions) and can_flatten(model):
        with contextlib.suppress(TooLargeError):
            EndingChain(as_tabular(model), controller)
    return decisions
