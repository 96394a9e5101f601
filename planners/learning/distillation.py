"""A small controller that acts like a policy, fitted to episodes of it."""

import contextlib
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp_envs import Controller, InputError
from decpomdp_envs.accessors import rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.envs.wrappers import as_own_view, model_behind
from decpomdp_envs.errors import whole_number
from decpomdp_envs.foreign.reading import made, read
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Floats, Ints, entry_rows
from decpomdp_envs.trees.entries import Features
from planners.evaluation.monte_carlo import is_foreign, simulate
from planners.learning.acting import ActPolicy
from planners.learning.classroom import Classroom
from planners.learning.demonstrations import (
    Demonstrations,
    ForeignRecorder,
    ModelRecorder,
    Recorder,
    TooManyObservations,
    joined,
)
from planners.learning.distilled import Distilled, share_of
from planners.learning.imitation import Imitator, may_be_stochastic
from planners.learning.teachers import controller_in, learners_act
from planners.learning.tree_distillation import TreeDistillation
from planners.runtime.shape import checked_memory
from planners.trees.copies import Roster
from planners.trees.search import DEFAULT_LEAVES, Goal, checked_leaves

_EPISODES = 2000
_NEARLY_EXACT = 0.998  # with more agreement, the student's own episodes are the teacher's
_REPEATED = 50  # episodes that are played twice, to see whether the teacher is stochastic
_MOST_GIVEN_UP = 0.005  # of the agreement, for a value nearer to the teacher's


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
            means 2,000 for tables. For trees it means those of 100,000 steps.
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
        env = as_own_view(env)
    wants_trees = leaves is not None or features is not None
    controller = controller_in(policy)
    uses_trees = wants_trees or (controller is not None and controller.trees is not None)
    if not uses_trees and not is_foreign(env, policy):
        recorder = _model_recorder(env, policy, episodes or _EPISODES, seed, run | {"split": split})
        return _with_tables(recorder, memory, episodes or _EPISODES, rng)
    if discount is None:
        model = model_behind(env) if uses_trees else None
        discount = 1.0 if model is None else model.discount
    classroom = Classroom(read(env, team_reward or "mean", split), policy, seed, horizon, discount)
    if not wants_trees:
        with contextlib.suppress(TooManyObservations):
            return _with_tables(ForeignRecorder(classroom), memory, episodes or _EPISODES, rng)
    roster = Roster.of(classroom.foreign, features, memory)
    goal = Goal(roster, DEFAULT_LEAVES if leaves is None else checked_leaves(leaves), discount)
    return TreeDistillation(classroom, goal, episodes, rng).result()


def _with_tables(
    recorder: Recorder, memory: int | Sequence[int], episodes: int, rng: np.random.Generator
) -> Distilled:
    sizes = checked_memory(memory, len(recorder.actions))
    assert sizes is not None

    def fresh() -> int:
        return int(rng.integers(2**31))

    def student(shown: Demonstrations) -> Controller:
        imitator.refit(shown, recorder.observations)
        team = imitator.rules(recorder.horizon, recorder.observations)
        return recorder.student(team, team[0].stages - 1 if recorder.horizon == math.inf else None)

    shown, earned = recorder.demonstrate(episodes, first_seed := fresh())
    again = recorder.repeat(min(episodes, _REPEATED), first_seed)
    is_stochastic = [may_be_stochastic(shown.part(k), again.part(k)) for k in range(len(sizes))]
    imitator = Imitator(shown, recorder.observations, recorder.actions, sizes, is_stochastic, rng)
    found = student(shown)
    agreed = agreement(found, shown, recorder)[0]
    if agreed < _NEARLY_EXACT and not any(is_stochastic):
        labelled, before = recorder.demonstrate(episodes, luck := fresh(), found)
        other = student(joined([shown, labelled]))
        after = recorder.value(other, episodes, luck)
        is_nearer = abs(after.mean - earned.mean) < abs(before.mean - earned.mean)
        if is_nearer and agreement(other, shown, recorder)[0] >= agreed - _MOST_GIVEN_UP:
            found = other
    shown, earned = recorder.demonstrate(episodes, fresh())
    value = recorder.value(found, episodes, fresh())
    return Distilled(recorder.whole_team(found), *agreement(found, shown, recorder), value, earned)


def _model_recorder(
    env: Any, policy: Any, episodes: int, seed: int, run: dict[str, Any]
) -> ModelRecorder:
    """`run` holds the arguments that `distil` shares with `simulate`."""
    if (act := learners_act(policy, env)) is not None:
        policy = ActPolicy(env, act, seed)
    simulate(env, policy, episodes=1, **run)  # which refuses whatever it does not take
    return ModelRecorder(env, policy, run["horizon"], episodes, seed)


def agreement(
    controller: Controller, shown: Demonstrations, recorder: Recorder
) -> tuple[float, float]:
    """The share of the decisions at which its likeliest action was taken, and the share's error."""
    stages = [stage_at(controller, decision) for decision in range(shown.seen.shape[2])]
    hits = np.zeros(shown.seen.shape[1])
    for agent, rules in enumerate(rules_of(controller)):
        known = rules.observations + isinstance(recorder, ModelRecorder)  # only ours have `start`
        seen, taken = part = shown.part(agent)
        guesses = np.append(np.zeros(known), recorder.guesses(agent, known))
        hits += _hits(rules, known, stages, part) + (guesses[seen] * (taken >= 0)).sum(axis=1)
    return share_of(hits, (shown.taken >= 0).sum(axis=(0, 2)))


def _hits(rules: AgentRules, known: int, stages: list[int], shown: Demonstrations) -> Ints:
    """For each episode. At an observation that it does not know, an agent keeps its memory."""
    rows = entry_rows(rules.row_start)
    chances: Floats = np.zeros((rules.row_start.size - 1, rules.actions))
    chances[rows, rules.action] = rules.probability
    following = np.repeat(rules.likeliest().next_memory[:, None], rules.actions, axis=1)
    following[rows, rules.action] = rules.next_memory
    likeliest, memory = chances.argmax(axis=1), np.zeros(len(shown.seen), int)
    hits = np.zeros(memory.size, int)
    for stage, seen, taken in zip(stages, shown.seen.T, shown.taken.T, strict=True):
        is_known = (seen >= 0) & (seen < known)
        row = rules.row(stage, seen * is_known, memory)
        hits += is_known & (likeliest[row] == taken)
        memory = np.where(is_known, following[row, taken], memory)
    return hits
