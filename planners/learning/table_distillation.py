"""`distil` with tables: record the teacher, fit a student, and measure how well it imitates."""

import math
from collections.abc import Sequence

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.accessors import rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints, entry_rows
from planners.learning.demonstrations import NOTHING, Demonstrations, Recorder, joined
from planners.learning.distilled import Distilled, share_of
from planners.learning.imitation import Imitator, may_be_stochastic
from planners.runtime.shape import checked_memory

_REPEATED = 50  # episodes that are played twice, to see whether the teacher is stochastic
_NEARLY_EXACT = 0.998  # with more agreement, the student's own episodes are the teacher's
_MOST_GIVEN_UP = 0.005  # of the agreement, for a value nearer to the teacher's


def distil_tables(
    recorder: Recorder, memory: int | Sequence[int], episodes: int, rng: np.random.Generator
) -> Distilled:
    """Fit tables to the teacher of a recorder."""
    sizes = checked_memory(memory, len(recorder.action_counts))
    assert sizes is not None

    def fresh_seed() -> int:
        return int(rng.integers(2**31))

    def fitted_to(demonstrations: Demonstrations) -> Controller:
        imitator.refit(demonstrations, recorder.observation_counts)
        team = imitator.rules(recorder.horizon, recorder.observation_counts)
        return recorder.student(team, team[0].stages - 1 if recorder.horizon == math.inf else None)

    seed = fresh_seed()
    shown, teachers_value = recorder.demonstrate(episodes, seed)
    again = recorder.repeat(min(episodes, _REPEATED), seed)
    is_stochastic = [
        may_be_stochastic(shown.part(agent), again.part(agent)) for agent in range(len(sizes))
    ]
    imitator = Imitator(
        shown, recorder.observation_counts, recorder.action_counts, sizes, is_stochastic, rng
    )
    student = fitted_to(shown)

    # A student that errs goes where the teacher has shown nothing, so the teacher labels the
    # student's episodes too. The two students are compared on episodes with the same seed.
    agreement, _ = _agreement(student, shown, recorder)
    if agreement < _NEARLY_EXACT and not any(is_stochastic):
        seed = fresh_seed()
        labelled, before = recorder.demonstrate(episodes, seed, student)
        corrected = fitted_to(joined([shown, labelled]))
        after = recorder.value(corrected, episodes, seed)
        is_nearer = abs(after.mean - teachers_value.mean) < abs(before.mean - teachers_value.mean)
        if is_nearer and _agreement(corrected, shown, recorder)[0] >= agreement - _MOST_GIVEN_UP:
            student = corrected

    # The figures come from episodes that chose nothing.
    shown, teachers_value = recorder.demonstrate(episodes, fresh_seed())
    value = recorder.value(student, episodes, fresh_seed())
    agreement, stderr = _agreement(student, shown, recorder)
    return Distilled(recorder.whole_team(student), agreement, stderr, value, teachers_value)


def _agreement(
    student: Controller, shown: Demonstrations, recorder: Recorder
) -> tuple[float, float]:
    """The share of the decisions at which its likeliest action was taken, and the share's error."""
    stages = [stage_at(student, decision) for decision in range(shown.decisions)]
    has_acted = shown.actions != NOTHING
    hits = np.zeros(shown.episodes)
    for agent, rules in enumerate(rules_of(student)):
        known = rules.observations + 1 if recorder.has_start else rules.observations
        guessing_chances = np.append(np.zeros(known), recorder.guessing_chances(agent, known))
        guessed = guessing_chances[shown.observations[agent]] * has_acted[agent]
        hits += _hits(rules, known, stages, shown.part(agent)) + guessed.sum(axis=1)
    return share_of(hits, has_acted.sum(axis=(0, 2)))


def _hits(rules: AgentRules, known: int, stages: list[int], shown: Demonstrations) -> Ints:
    """For each episode, how often one agent's likeliest action was the teacher's.

    The agent's memory follows the teacher's actions. At an observation that is not among the first
    `known` ones, it keeps its memory and scores no hit.
    """
    rows = entry_rows(rules.row_start)
    probabilities: Floats = np.zeros((rules.row_start.size - 1, rules.actions))
    probabilities[rows, rules.action] = rules.probability
    likeliest = probabilities.argmax(axis=1)
    next_memory = np.repeat(rules.likeliest().next_memory[:, None], rules.actions, axis=1)
    next_memory[rows, rules.action] = rules.next_memory

    memory = np.zeros(shown.episodes, int)
    hits = np.zeros(shown.episodes, int)
    for stage, observation, action in zip(
        stages, shown.observations.T, shown.actions.T, strict=True
    ):
        is_known = (observation != NOTHING) & (observation < known)
        row = rules.row(stage, np.where(is_known, observation, 0), memory)
        hits += is_known & (likeliest[row] == action)
        memory = np.where(is_known, next_memory[row, action], memory)
    return hits
