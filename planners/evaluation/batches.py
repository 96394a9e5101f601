"""Running a controller on a model's simulator, many episodes at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, FactoredDecPOMDP
from decpomdp_envs.accessors import network_of, simulator_of, stage_at
from decpomdp_envs.controllers.masking import has_forbidden, refusal
from decpomdp_envs.controllers.policy import BatchPolicy
from decpomdp_envs.loading import Model
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Bools, Floats, Ints
from planners.evaluation.episodes import BATCH, batch_sizes, numbered
from planners.evaluation.estimate import ReturnTally
from planners.runtime.budget import heed_deadline

_BATCH_VALUES = 2**18  # nodes times episodes that stay in the cache, for a factored model


class Decision(NamedTuple):
    """One decision in a batch of episodes."""

    observations: Ints  # [agents, episodes]
    memory: Ints  # [agents, episodes], before the decision
    rewards: Floats  # [episodes]
    metrics: Floats  # [metrics, episodes]
    ended: Bools  # [episodes], before the decision, which then has no effect

    def amounts(self, episodes: int) -> Floats:
        """What it paid in this many of the first episodes, `[reward and metrics, episodes]`."""
        return np.vstack((self.rewards, self.metrics))[:, :episodes]


class BatchPlayer:
    """Plays one batch of episodes after another, from the same random streams.

    Args:
        seed: Seeds the agents.
        stream: The stream of that seed from which the model's outcomes are drawn.
    """

    def __init__(self, model: Model, controller: Controller, seed: int, stream: Stream) -> None:
        self._model = model
        self._controller = controller
        self._simulator = simulator_of(model)
        self._policy = BatchPolicy(controller, seed)
        self._rng = generator(seed, stream)
        self._has_forbidden = has_forbidden(controller, model)

    def play(self, episodes: int, decisions: int | float) -> Iterator[Decision]:
        """Yield each decision until all episodes have ended. A forbidden action is refused."""
        now = self._simulator.begin(episodes, self._rng)
        memory: Ints = np.zeros(now.observations.shape, np.int64)
        for decision in numbered(decisions):
            heed_deadline()
            actions, next_memory = self._policy.act(decision, now.observations, memory)
            if self._has_forbidden:
                self._require_allowed(decision, now.observations, memory, actions, now.ended)
            after = self._simulator.step(now.state, actions, self._rng)
            yield Decision(now.observations, memory, after.rewards, after.metrics, now.ended)
            if after.ended.all():
                return
            now = after
            memory = next_memory

    def _require_allowed(
        self, decision: int, observations: Ints, memory: Ints, actions: Ints, ended: Bools
    ) -> None:
        """Refuse a forbidden action in an episode that goes on."""
        for agent, mask in enumerate(self._model.allowed or ()):
            is_forbidden = ~mask[observations[agent], actions[agent]] & ~ended
            if is_forbidden.any():
                episode = is_forbidden.argmax()
                stage = stage_at(self._controller, decision)
                place = (stage, observations[agent, episode], memory[agent, episode])
                raise refusal(self._model, agent, place, actions[agent, episode])


def batches(
    model: Model, controller: Controller, decisions: int | float, episodes: int, seed: int
) -> Iterator[tuple[int, Iterator[Decision]]]:
    """Yield how many of each batch's episodes count, and its decisions until all have ended.

    All batches have one size, so the last may hold more episodes than count.
    """
    player = BatchPlayer(model, controller, seed, Stream.ENVIRONMENT)
    size = min(episodes, BATCH)
    if isinstance(model, FactoredDecPOMDP):
        largest = min(max(_BATCH_VALUES // len(network_of(model).nodes), 16), BATCH)
        size = math.ceil(episodes / math.ceil(episodes / largest))
    for counted in batch_sizes(episodes, size):
        yield counted, player.play(size, decisions)


def run_batches(
    model: Model, controller: Controller, decisions: int | float, episodes: int, seed: int
) -> ReturnTally:
    """Run `controller` on the simulator of `batch_env`, and count what it earns."""
    tally = ReturnTally(model.metrics, decisions)
    for counted, steps in batches(model, controller, decisions, episodes, seed):
        tally.add_batch((step.amounts(counted) for step in steps), model.discount)
    return tally
