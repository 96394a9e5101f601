"""A controller's episodes as arrays, for imitation and offline RL."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from decpomdp_envs import Controller, DecPOMDP, InputError, limits
from decpomdp_envs.accessors import horizon_on, rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.controllers.policy import BatchPolicy
from decpomdp_envs.envs.encoding import Encoder, IndexEncoder
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.episodes import Episodes
from decpomdp_envs.envs.setup import Setup
from decpomdp_envs.envs.wrappers import episode_length, require_unchanged_task
from decpomdp_envs.errors import whole_number
from decpomdp_envs.files import PathLike
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Floats, Ints, gather_rows
from planners.evaluation.forbidden import require_allowed

_ArraySpec = tuple[tuple[int, ...], DTypeLike]  # the shape of one episode's part, and the type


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
        metrics: `[E, T]` for each of the model's metrics, by name: the undiscounted amounts.
    """

    # These are no fields of the tuple, which programs may unpack.
    lengths: Ints
    metrics: dict[str, Floats]


def rollouts(
    env: Any,
    controller: Controller | PathLike,
    *,
    episodes: int = 1000,
    seed: int = 0,
    compact: bool = False,
) -> Rollouts:
    """Record a controller's episodes as arrays.

    Args:
        env: An environment in any view. It supplies the model, the length and the
            encoding, and is not stepped, so a wrapper that may change the task is refused. An
            infinite horizon needs `max_cycles`.
        controller: A controller that fits the model, or its path.
        episodes: The number of episodes.
        seed: Seeds the environment and each agent.
        compact: Keep each array in the smallest type that holds it: one-hot vectors in `uint8`,
            indices in the narrowest integers, and probabilities in `float32`.
    """
    progress = progress_of(env)
    setup = progress.setup
    controller = as_controller(controller, setup.model)
    episodes = whole_number(episodes, "episodes")
    length = episode_length(env)
    if length == math.inf:
        raise InputError("infinite episodes cannot be recorded; give the environment max_cycles")
    decisions = int(horizon_on(controller, setup.model, length))
    require_unchanged_task(env, "rollouts")
    require_allowed(setup.model, controller, decisions)
    controller = within_masks(controller, setup.model)
    recorded = _allocated(setup, controller, decisions, episodes, compact)
    _record(recorded, setup, controller, seed)
    return recorded


def _allocated(
    setup: Setup, controller: Controller, decisions: int, count: int, compact: bool
) -> Rollouts:
    """The arrays at their full size, so that no step is ever held twice."""

    def indices(size: int, *shape: int) -> _ArraySpec:
        return shape, np.min_scalar_type(-size) if compact else np.int64

    def observations(encoder: Encoder) -> _ArraySpec:
        if isinstance(encoder, IndexEncoder):
            return indices(encoder.count, decisions + 1)
        is_narrow = compact and encoder.stage != "fraction"
        return (decisions + 1, encoder.width), np.uint8 if is_narrow else np.float32

    sizes = setup.simulator.variable_sizes
    probability_type = np.float32 if compact else np.float64
    by_agent: list[list[_ArraySpec]] = [
        list(map(observations, setup.encoders)),
        [indices(actions, decisions) for actions in setup.action_counts],
        [((decisions, actions), probability_type) for actions in setup.action_counts],
        [indices(memory, decisions + 1) for memory in controller.memory],
    ]
    variables = () if isinstance(setup.model, DecPOMDP) else (len(sizes),)
    rewards: _ArraySpec = ((decisions,), np.float64)
    states = indices(max(sizes, default=1), decisions + 1, *variables)
    specs = [*itertools.chain(*by_agent), *[rewards] * (1 + len(setup.model.metrics)), states]
    step_bytes = sum(16 * encoder.width + 100 for encoder in setup.encoders) + 40 * len(sizes)
    episode_bytes = sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in specs)
    limits.require_memory(
        count * (step_bytes + episode_bytes),
        f"recording {count:,} episodes",
        'record fewer at a time, or use compact=True or encoding="index"',
    )

    def empty(spec: _ArraySpec) -> NDArray[Any]:
        return np.zeros((count, *spec[0]), spec[1])

    arrays = [
        dict(zip(setup.agents, map(empty, team_specs), strict=True)) for team_specs in by_agent
    ]
    recorded = Rollouts._make((*arrays, empty(rewards), empty(states), decisions == setup.horizon))
    recorded.lengths = np.zeros(count, np.int64)
    recorded.metrics = {name: empty(rewards) for name in setup.model.metrics}
    return recorded


def _record(recorded: Rollouts, setup: Setup, controller: Controller, seed: int) -> None:
    rng = generator(seed, Stream.ENVIRONMENT)
    running = Episodes(setup)
    policy = BatchPolicy(controller, seed)
    count, decisions = recorded.rewards.shape

    def write(arrays: dict[str, NDArray[Any]], stage: int, values: Iterable[Any]) -> None:
        for array, value in zip(arrays.values(), values, strict=True):
            array[:, stage] = value

    def write_arrival(stage: int) -> None:
        write(recorded.observations, stage, running.observations())
        write(recorded.memory, stage, memory)
        states = recorded.states[:, stage]
        states[...] = running.variables().T.reshape(states.shape)

    running.begin(count, rng)
    memory: Ints = np.zeros(running.seen.shape, np.int64)
    write_arrival(0)
    for decision in range(decisions):
        stage = stage_at(controller, decision)
        agents = zip(rules_of(controller), running.seen, memory, setup.action_counts, strict=True)
        write(recorded.probabilities, decision, (_probabilities(stage, *case) for case in agents))
        chosen, memory = policy.act(decision, running.seen, memory)
        write(recorded.actions, decision, chosen)
        recorded.lengths += ~running.over
        running.step(chosen, rng)
        recorded.rewards[:, decision] = running.rewards
        write(recorded.metrics, decision, running.metrics)
        write_arrival(decision + 1)


def _probabilities(
    stage: int, rules: AgentRules, observations: Ints, memory: Ints, actions: int
) -> Floats:
    """Each episode's distribution over actions, summed over the next memory."""
    rows, inverse = np.unique(rules.row(stage, observations, memory), return_inverse=True)
    owners, entries = gather_rows(rules.row_start, rows)
    probabilities = np.zeros((rows.size, actions))
    np.add.at(probabilities, (owners, rules.action[entries]), rules.probability[entries])
    return probabilities[inverse]
