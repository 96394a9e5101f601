"""The POMDP that one agent faces while its teammates follow a looping controller."""

import numpy as np

from decpomdp_envs import Controller, DecPOMDP, TooLargeError, limits
from decpomdp_envs.accessors import from_parts, outcomes_of, rules_of, stage_at
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.tables import Entries, FirstEntries
from decpomdp_envs.sparse import Ints, entry_rows
from planners.tabular.responses.folding import Dynamics, Folder, Unfinished


def pomdp_of(model: DecPOMDP, controller: Controller, agent: int) -> DecPOMDP:
    """A hidden state of it is a stage of the controller, with a key of `Folder`."""
    dynamics, observation_of = _showing_outcomes(Dynamics.of(model, 0.0), agent)
    following = [stage_at(controller, stage + 1) for stage in range(controller.stages)]
    try:
        folder = Folder(dynamics, rules_of(controller), agent, limits.MAX_ENTRIES)
        start = folder.start()
        keys = _keys_by_stage(folder, start.next_keys, following)
    except Unfinished:
        raise TooLargeError(
            "the teammates have too many combinations of memory for a best response over an "
            "infinite horizon; give a finite one"
        ) from None
    *offsets, total = np.cumsum([0, *map(len, keys)]).tolist()
    entries_by_stage = []
    for stage, later in enumerate(following):
        step = folder.stage(keys[stage], later, keys[later])
        key, action = np.divmod(entry_rows(step.row_start), dynamics.actions[agent])
        outcome = step.observation
        entries_by_stage.append(
            Entries(
                action * total + key + offsets[stage],
                step.following + offsets[later],
                observation_of[outcome],
                step.probability,
                outcomes_of(model).reward[outcome],
            )
        )
    first_observations = observation_of[start.observation, None]
    states = np.concatenate(keys) % len(model.states)
    parts = Parts(
        total,
        [model.actions[agent]],
        [model.observations[agent]],
        Entries(*map(np.concatenate, zip(*entries_by_stage, strict=True))),
        FirstEntries(start.following, first_observations, start.probability),
        None if model.terminal is None else model.terminal[states],
    )
    return from_parts(parts, model.discount)


def _showing_outcomes(dynamics: Dynamics, agent: int) -> tuple[Dynamics, Ints]:
    """Dynamics in which the agent observes each outcome's number, and what it truly observes there.

    A risk needs the reward of each outcome, which `Folder` drops. The number leads to it.
    """
    outcomes = dynamics.outcomes
    observed = outcomes.agent_observation[outcomes.joint_observation]  # [outcomes, agents]
    observation_of = observed[:, agent].copy()
    numbers = np.arange(len(observed))
    observed[:, agent] = numbers
    outcomes = outcomes._replace(joint_observation=numbers, agent_observation=observed)
    return dynamics._replace(outcomes=outcomes), observation_of


def _keys_by_stage(folder: Folder, first_keys: Ints, following: list[int]) -> list[Ints]:
    """Go round the controller's loop until a stage gains no new key."""
    keys = [first_keys[:0]] * len(following)
    keys[0] = first_keys
    stage = 0
    while True:
        later = following[stage]
        found = folder.stage(keys[stage], later, keys[later]).next_keys
        if found.size == keys[later].size:
            return keys
        keys[later] = found
        stage = later
