"""A small controller that acts like a policy, fitted to episodes of it."""

import contextlib
import os
from collections.abc import Sequence
from typing import Any

from decpomdp_envs import InputError
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.envs.wrappers import as_parallel_view, model_behind
from decpomdp_envs.errors import whole_number
from decpomdp_envs.foreign.reading import made, read
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.trees.entries import Features
from planners.evaluation.monte_carlo import is_foreign, simulate
from planners.learning.acting import ActPolicy
from planners.learning.classroom import Classroom
from planners.learning.distilled import Distilled
from planners.learning.foreign_recorder import ForeignRecorder, TooManyObservations
from planners.learning.model_recorder import ModelRecorder
from planners.learning.table_distillation import distil_tables
from planners.learning.teachers import controller_in, learners_act
from planners.learning.tree_distillation import TreeDistillation
from planners.trees.copies import Roster
from planners.trees.search import DEFAULT_LEAVES, Goal, checked_leaves

_EPISODES = 2000


def distil(
    env: Any,
    policy: Any,
    memory: int | Sequence[int] = 4,
    *,
    episodes: int | None = None,
    seed: int = 0,
    horizon: int | float | None = None,
    discount: float | None = None,
    team_reward: str | None = None,
    split: bool | None = None,
    leaves: int | None = None,
    features: Features | None = None,
) -> Distilled:
    """Fit a small controller to a policy's episodes. It needs no model and no state.

    The controller may depend on the stage. It is stochastic if the teacher is, and agents that act
    alike share their rules. Where it falls short of a deterministic teacher, the teacher also
    labels the controller's own episodes.

    It has tables where observations repeat, and otherwise decision trees. `leaves` or `features`
    asks for trees at once.

    Args:
        env: As for `simulate`. In an `agent_env`, the learner is fitted and joins its teammates.
        policy: The teacher: a policy as for `simulate`, or a learner of Stable-Baselines3, which
            is read as by `planners.learning.sb3.act_function`. If it has a method `override`, that
            is given the actions that were taken whenever the controller acts in its place.
        memory: The most memory states per agent: one size, or one for each agent.
        episodes: The number of episodes to fit to. As many fresh ones measure the result. None
            means 2,000 for tables. For trees it means as many as have 100,000 steps.
        seed: Seeds the environment and the fit.
        horizon: As for `simulate`.
        discount: As for `simulate`.
        team_reward: As for `simulate`.
        split: As for `simulate`.
        leaves: As for `solve_env`.
        features: As for `solve_env`. The teacher still sees the entries that this hides.
    """
    episodes = None if episodes is None else whole_number(episodes, "episodes")
    if memory is None:
        raise InputError("distil needs the most memory states per agent, such as memory=4")
    if isinstance(policy, str | os.PathLike):
        policy = as_controller(policy)
    rng = generator(seed, Stream.PLANNER)
    run: dict[str, Any] = {"horizon": horizon, "discount": discount, "team_reward": team_reward}
    env = made(env)
    if all(value is None for value in run.values()):
        env = as_parallel_view(env)
    wants_trees = leaves is not None or features is not None
    controller = controller_in(policy)
    uses_trees = wants_trees or (controller is not None and controller.trees is not None)
    if not uses_trees and not is_foreign(env, policy):
        recorder = _model_recorder(env, policy, episodes or _EPISODES, seed, run | {"split": split})
        return distil_tables(recorder, memory, episodes or _EPISODES, rng)
    if discount is None:
        model = model_behind(env) if uses_trees else None
        discount = 1.0 if model is None else model.discount
    classroom = Classroom(read(env, team_reward or "mean", split), policy, seed, horizon, discount)
    if not wants_trees:
        with contextlib.suppress(TooManyObservations):
            return distil_tables(ForeignRecorder(classroom), memory, episodes or _EPISODES, rng)
    roster = Roster.of(classroom.foreign, features, memory)
    goal = Goal(roster, DEFAULT_LEAVES if leaves is None else checked_leaves(leaves), discount)
    return TreeDistillation(classroom, goal, episodes, rng).result()


def _model_recorder(
    env: Any, policy: Any, episodes: int, seed: int, run: dict[str, Any]
) -> ModelRecorder:
    """Check the teacher and make its recorder. `run` has the arguments for `simulate`."""
    act = learners_act(policy, env)
    if act is not None:
        policy = ActPolicy(env, act, seed)
    simulate(env, policy, episodes=1, **run)  # which refuses whatever it does not take
    return ModelRecorder(env, policy, run["horizon"], episodes, seed)
