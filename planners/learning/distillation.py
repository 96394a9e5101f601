"""A small controller that acts like a policy, fitted to episodes of it."""

import dataclasses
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
from planners.evaluation.estimate import Estimate
from planners.evaluation.monte_carlo import is_foreign, simulate
from planners.learning.acting import ActPolicy
from planners.learning.demonstrations import (
    Demonstrations,
    ForeignRecorder,
    ModelRecorder,
    Recorder,
    joined,
)
from planners.learning.imitation import Imitator, may_be_stochastic
from planners.learning.teachers import controller_in, learners_act
from planners.runtime.task import checked_memory

_NEARLY_EXACT = 0.998  # with more agreement, the student's own episodes are the teacher's
_REPEATED = 50  # episodes that are played twice, to see whether the teacher is stochastic
_MOST_GIVEN_UP = 0.005  # of the agreement, for a value nearer to the teacher's


@dataclasses.dataclass(frozen=True)
class Distilled:
    """A controller that imitates a policy. All figures come from episodes that chose nothing.

    Attributes:
        controller: The controller.
        agreement: The share of the teacher's decisions at which the controller's likeliest action
            is the teacher's, given the teacher's history. For a stochastic teacher, it is below 1
            even if the controller is exact. At an observation that the controller does not know,
            the chance of its random guess counts.
        agreement_stderr: Its standard error.
        value: What the controller earns.
        teacher: What the teacher earns.
    """

    controller: Controller
    agreement: float
    agreement_stderr: float
    value: Estimate
    teacher: Estimate


def distil(
    env: Any,
    policy: Any,
    memory: int | Sequence[int] = 4,
    *,
    episodes: int = 2000,
    seed: int = 0,
    horizon: int | float | None = None,
    discount: float | None = None,
    team_reward: str | None = None,
    split: bool | None = None,
) -> Distilled:
    """Fit a small controller to a policy's episodes. It needs no model and no state.

    The controller may depend on the stage. It is stochastic if the teacher is, and agents that act
    alike share their rules. Where it falls short of a deterministic teacher, the teacher also
    labels the controller's own episodes.

    Args:
        env: As for `simulate`. In an `agent_env`, the learner is fitted and joins its teammates.
        policy: The teacher: a policy as for `simulate`, or a learner of Stable-Baselines3, which
            is read as by `planners.learning.sb3.act_function`. If it has a method `override`, that
            is given the actions that were taken whenever the controller acts in its place.
        memory: The most memory states per agent: one size, or one for each agent.
        episodes: The number of episodes to fit to. As many fresh ones measure the result.
        seed: Seeds the environment and the fit.
        horizon: As for `simulate`.
        discount: As for `simulate`.
        team_reward: As for `simulate`.
        split: As for `simulate`.
    """
    episodes = whole_number(episodes, "episodes")
    rng = generator(seed, Stream.PLANNER)
    run = {"horizon": horizon, "discount": discount, "team_reward": team_reward, "split": split}
    recorder = _recorder(made(env), policy, episodes, seed, run)
    if (sizes := checked_memory(memory, len(recorder.actions))) is None:
        raise InputError("distil needs the most memory states per agent, such as memory=4")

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


def _recorder(env: Any, policy: Any, episodes: int, seed: int, run: dict[str, Any]) -> Recorder:
    """`run` holds the arguments that `distil` shares with `simulate`."""
    if isinstance(policy, str | os.PathLike):
        policy = as_controller(policy)
    if all(run[name] is None for name in ("horizon", "discount", "team_reward")):
        env = as_own_view(env)
    controller = controller_in(policy)
    has_trees = controller is not None and controller.trees is not None
    if has_trees or is_foreign(env, policy):
        foreign = read(env, run["team_reward"] or "mean", run["split"])
        if (discount := run["discount"]) is None:
            model = model_behind(env) if has_trees else None
            discount = 1.0 if model is None else model.discount
        return ForeignRecorder(foreign, policy, seed, run["horizon"], discount)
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
    decisions = (shown.taken >= 0).sum(axis=(0, 2))
    share = hits.sum() / decisions.sum()
    spread = np.sqrt(((hits - share * decisions) ** 2).sum()) / decisions.sum()
    return float(share), float(spread) if hits.size > 1 else math.inf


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
