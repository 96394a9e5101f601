"""A controller's episodes as arrays, for imitation and offline RL."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from decpomdp_envs import Controller, DecPOMDP, InputError, limits
from decpomdp_envs.accessors import horizon_on, rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.controllers.policy import BatchPolicy
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.episodes import Episodes
from decpomdp_envs.envs.setup import Setup
from decpomdp_envs.envs.wrappers import episode_length, require_own_task
from decpomdp_envs.errors import whole_number
from decpomdp_envs.files import PathLike
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Floats, Ints, gather_rows
from planners.evaluation.forbidden import require_allowed


class _Arrays(NamedTuple):
    observations: dict[str, NDArray[Any]]
    actions: dict[str, Ints]
    probabilities: dict[str, Floats]
    memory: dict[str, Ints]
    rewards: Floats
    states: Ints
    terminated: bool


class Rollouts(_Arrays):
    """`E` episodes of `T` decisions. Each dict has an array for each agent, by name.

    Attributes:
        observations: `[E, T + 1, ...]`, encoded as the environment encodes them. The last is the
            one after the last decision.
        actions: `[E, T]`.
        probabilities: `[E, T, actions]`: the chance of each action, given the agent's observation
            and memory.
        memory: `[E, T + 1]`: the memory before each decision, and after the last.
        rewards: `[E, T]`: the team's undiscounted reward.
        states: `[E, T + 1]`: indices into `model.states`. For a factored model it is
            `[E, T + 1, variables]`, with indices into `model.values`.
        terminated: Whether the episodes reached their horizon. If not, `max_cycles` cut them.
        lengths: `[E]`: the decisions of each episode, which are fewer than `T` if it met a terminal
            state. Its later entries are padding, with no reward.
    """

    lengths: Ints  # no field of the tuple, which programs may unpack


def rollouts(
    env: Any, controller: Controller | PathLike, *, episodes: int = 1000, seed: int = 0
) -> Rollouts:
    """Record a controller's episodes as arrays.

    Args:
        env: An environment in any view. It supplies the model, the length and the
            encoding, and is not stepped, so a wrapper that may change the task is refused. An
            infinite horizon needs `max_cycles`.
        controller: A controller that fits the model, or its path.
        episodes: The number of episodes.
        seed: Seeds the environment and each agent.
    """
    progress, controller = progress_of(env), as_controller(controller)
    setup, episodes = progress.setup, whole_number(episodes, "episodes")
    if (length := episode_length(env)) == math.inf:
        raise InputError("infinite episodes cannot be recorded; give the environment max_cycles")
    decisions = int(horizon_on(controller, setup.model, length))
    require_own_task(env, "rollouts")
    require_allowed(setup.model, controller, decisions)
    controller = within_masks(controller, setup.model)
    width = sum(encoder.width for encoder in setup.encoders) + 2 * sum(setup.action_counts)
    limits.require_memory(
        8
        * episodes
        * (decisions + 1)
        * (width + 4 * len(setup.agents) + 4 * len(setup.simulator.variable_sizes)),
        f"recording {episodes:,} episodes",
        'record fewer at a time, or use encoding="index"',
    )
    return _record(setup, controller, decisions, episodes, seed)


def _record(
    setup: Setup, controller: Controller, decisions: int, count: int, seed: int
) -> Rollouts:
    rng, running = generator(seed, Stream.ENVIRONMENT), Episodes(setup)
    policy = BatchPolicy(controller, seed)
    running.begin(count, rng)
    observations, states = [running.observations()], [running.variables().T]
    memory: list[Ints] = [np.zeros(running.seen.shape, np.int64)]
    actions, probabilities, rewards, lengths = [], [], [], np.zeros(count, np.int64)
    for decision in range(decisions):
        stage = stage_at(controller, decision)
        situations = zip(
            rules_of(controller), running.seen, memory[-1], setup.action_counts, strict=True
        )
        probabilities.append([_chances(stage, *situation) for situation in situations])
        chosen, following = policy.act(decision, running.seen, memory[-1])
        actions.append(chosen)
        memory.append(following)
        lengths += ~running.over
        running.step(chosen, rng)
        rewards.append(running.rewards)
        observations.append(running.observations())
        states.append(running.variables().T)

    def by_agent(stages: list[Any]) -> dict[str, NDArray[Any]]:
        series = zip(setup.agents, zip(*stages, strict=True), strict=True)
        return {name: np.stack(own, axis=1) for name, own in series}

    variables = np.stack(states, axis=1, dtype=np.int64)
    recorded = Rollouts(
        observations=by_agent(observations),
        actions=by_agent(actions),
        probabilities=by_agent(probabilities),
        memory=by_agent(memory),
        rewards=np.stack(rewards, axis=1),
        states=variables[..., 0] if isinstance(setup.model, DecPOMDP) else variables,
        terminated=decisions == setup.horizon,
    )
    recorded.lengths = lengths
    return recorded


def _chances(stage: int, rules: AgentRules, seen: Ints, memory: Ints, actions: int) -> Floats:
    """Each episode's distribution over actions, summed over the next memory."""
    rows, inverse = np.unique(rules.row(stage, seen, memory), return_inverse=True)
    owners, entries = gather_rows(rules.row_start, rows)
    chances = np.zeros((rows.size, actions))
    np.add.at(chances, (owners, rules.action[entries]), rules.probability[entries])
    return chances[inverse]
