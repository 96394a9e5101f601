"""The natively batched Gymnasium environment: many copies of `gym_env`, stepped as arrays."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from decpomdp_envs import limits
from decpomdp_envs.envs.episode import EPISODE_LIMIT, local_reward_items, metric_key
from decpomdp_envs.envs.episodes import Episodes
from decpomdp_envs.envs.gym import GymView
from decpomdp_envs.envs.setup import Setup, checked_max_cycles, one_of
from decpomdp_envs.errors import InputError, whole_number
from decpomdp_envs.loading import ModelLike
from decpomdp_envs.model.names import is_list
from decpomdp_envs.sparse import Bools, Floats, Ints


def batch_env(
    model: ModelLike,
    horizon: int | float,
    *,
    num_envs: int = 1024,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    max_episode_steps: int | None = None,
    **options: Any,
) -> "BatchEnv":
    """Return many copies of `gym_env` as one Gymnasium `VectorEnv`.

    Observations and actions are tuples with one array for each agent, and a row for each copy.
    Each copy ends and restarts its own episodes.

    Args:
        model: A model, a built-in's name or a file's path.
        horizon: The number of decisions.
        num_envs: The number of copies.
        autoreset_mode: Gymnasium's `AutoresetMode`, or its value. With "NextStep", the step after
            the last only resets: it ignores its actions and pays 0. With "SameStep", the last step
            resets, and leaves its observations in `info["final_obs"]` and its info in
            `info["final_info"]`. With "Disabled", you reset, with `options={"reset_mask": ...}` for
            only some copies.
        max_episode_steps: Gymnasium's name for `max_cycles`. The lower of the two applies.
        **options: Those of `parallel_env`.
    """
    modes = [mode.value for mode in AutoresetMode]
    mode = one_of(getattr(autoreset_mode, "value", autoreset_mode), modes, "autoreset_mode")
    if max_episode_steps not in (None, -1):  # to Gymnasium, -1 means no limit
        steps = whole_number(max_episode_steps, "max_episode_steps")
        options["max_cycles"] = min(steps, checked_max_cycles(options.get("max_cycles")) or steps)
    setup = Setup(model, horizon, **options)
    return BatchEnv(setup, whole_number(num_envs, "num_envs"), AutoresetMode(mode))


class BatchEnv(GymView, VectorEnv[Any, Any, Any]):
    """What `batch_env` returns."""

    def __init__(self, setup: Setup, num_envs: int, autoreset_mode: AutoresetMode) -> None:
        limits.require_memory(
            num_envs * (100 + sum(16 * encoder.width for encoder in setup.encoders))
            + num_envs * 40 * len(setup.simulator.variable_sizes),
            f"a batch of {num_envs:,} environments",
            'use fewer, or encoding="index"',
        )
        self._episode = Episodes(setup)
        self._describe(setup)
        self._fewest_actions = min(setup.unpadded_action_counts)
        self._unpadded_counts = np.array(setup.unpadded_action_counts)[:, None]
        self._counts = np.array(setup.action_counts, np.uint64)
        self._autoreset_mode = self.metadata["autoreset_mode"] = autoreset_mode
        self.num_envs = num_envs
        self.n_agents = len(setup.agents)
        self.single_observation_space = spaces.Tuple(setup.observation_spaces())
        self.single_action_space = spaces.Tuple(setup.action_spaces())
        self.single_state_space = setup.state_encoder.space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    @cached_property
    def state_space(self) -> spaces.Space[Any]:
        """The space of `state()`. With many states it is large, so it is built on first use."""
        return batch_space(self.single_state_space, self.num_envs)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode in every copy. One seed fixes them all, and no two are alike.

        The copies share one random stream, so a list with a seed for each fixes them as a whole.
        """
        where = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if where.dtype != bool or where.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be {self.num_envs} booleans, one for each copy")
        self._seed(self._one_seed(seed))
        self._episode.begin_again(where, self.np_random)
        return self._episode.observations(), self._noted(self._info_entries(is_paid=False))

    def step(self, actions: Any) -> tuple[Any, Floats, Any, Any, dict[str, Any]]:
        """Take one array of actions for each agent."""
        episodes = self._episode
        mode = self._autoreset_mode
        over = None  # the copies whose episode ended at the last step, and which now only reset
        episodes.require_begun()
        if episodes.running or mode is not AutoresetMode.NEXT_STEP:
            episodes.require_running()
        else:
            over = episodes.over
        if over is None or not over.all():
            self._require_agents_first(actions)
            episodes.setup.require_team(actions)
            episodes.step(self._checked_array(actions), self.np_random)
        if over is not None:
            episodes.begin_again(over, self.np_random)
        observations = episodes.observations()
        entries = self._info_entries()
        results = (episodes.rewards.copy(), episodes.terminated.copy(), episodes.truncated.copy())
        if episodes.running or mode is not AutoresetMode.SAME_STEP:
            return observations, *results, self._noted(entries)
        over = episodes.over
        final = np.full(self.num_envs, None)
        rows = zip(*(by_copy[over] for by_copy in observations), strict=True)
        final[over] = np.fromiter(rows, dtype=object, count=over.sum())
        last = {"final_obs": final, "final_info": self._noted(self._info_entries(), over)}
        episodes.begin_again(over, self.np_random)
        info = self._noted(entries | self._mask_entries()) | self._noted(last, over)
        return episodes.observations(), *results, info

    def action_masks(self) -> tuple[Bools, ...]:
        """For each agent, `[copies, actions]`: what it may do now."""
        self._episode.require_begun()
        return tuple(
            map(self._episode.setup.masks.offered, range(self.n_agents), self._episode.seen)
        )

    def _one_seed(self, seeds: Any) -> int | None:
        if not is_list(seeds):
            return seeds
        if len(seeds) != self.num_envs:
            raise InputError(
                f"there are {len(seeds)} seeds for {self.num_envs} copies; give one seed, or one "
                "for each"
            )
        given = [whole_number(seed, "a seed", minimum=0) for seed in seeds if seed is not None]
        if len(set(given)) < len(given):
            warnings.warn(
                "the copies of a batch_env share one random stream, so equal seeds do not make "
                'equal copies; use gymnasium.make_vec(..., vectorization_mode="sync") for that',
                stacklevel=3,
            )
        return int(np.random.SeedSequence(given).generate_state(1, np.uint64)[0]) if given else None

    def _require_agents_first(self, actions: Any) -> None:
        if not isinstance(actions, np.ndarray) or actions.shape != (self.num_envs, self.n_agents):
            return
        remedy = "give a tuple with one array for each agent, which is tuple(actions.T) if the rows"
        if self.num_envs != self.n_agents:
            raise InputError(f"the actions have shape {actions.shape}; {remedy} are the copies")
        if self.n_agents > 1:
            raise InputError(
                f"a square array of actions does not say which axis is the agents'; {remedy} are "
                "the copies, and tuple(actions) if they are the agents"
            )

    def _info_entries(self, *, is_paid: bool = True) -> dict[str, Any]:
        """The items of an info, in new arrays. `is_paid` is false at a reset."""
        episodes = self._episode
        setup = self._episode.setup
        entries = self._mask_entries()
        for name, amounts in zip(self.model.metrics, episodes.metrics, strict=True):
            entries[metric_key(name)] = amounts.copy()
        if setup.scalar_info:
            entries[EPISODE_LIMIT] = episodes.truncated.copy()
        if setup.local_rewards and is_paid:
            paid = setup.simulator.local_rewards(episodes.state, episodes.rewards)
            entries |= local_reward_items(setup, paid)
        return entries

    def _mask_entries(self) -> dict[str, Any]:
        if self.model.allowed is None or self._episode.setup.scalar_info:
            return {}
        return {"action_mask": tuple(mask.view(np.int8) for mask in self.action_masks())}

    def _noted(self, entries: dict[str, Any], copies: Bools | None = None) -> dict[str, Any]:
        """An info, with Gymnasium's note of the copies that have each item. None means all."""
        return entries | {
            f"_{key}": np.ones(self.num_envs, bool) if copies is None else copies.copy()
            for key in entries
        }

    def _checked_array(self, given: Sequence[Any]) -> Ints:
        """The checked actions, `[agents, copies]`, with padding replaced by action 0."""
        setup = self._episode.setup
        actions = np.empty((self.n_agents, self.num_envs), np.int64)
        for agent, by_copy in enumerate(given):
            try:
                array = np.asarray(by_copy)
            except ValueError:
                raise setup.action_error(agent, by_copy) from None
            if array.shape != (self.num_envs,) or array.dtype.kind not in "iu":
                raise InputError(
                    f"{setup.agents[agent]}'s actions must be {self.num_envs} whole numbers, one "
                    f"for each copy; got shape {array.shape} and dtype {array.dtype}"
                )
            actions[agent] = array
        # Read without a sign, a negative action is the largest, so one pass finds both faults.
        unsigned = actions.view(np.uint64)
        if unsigned.item(unsigned.argmax()) >= self._fewest_actions:
            for agent in np.flatnonzero(unsigned.max(axis=1) >= self._counts).tolist():
                raise setup.action_error(agent, given[agent][int(unsigned[agent].argmax())])
            if setup.pad:
                actions[actions >= self._unpadded_counts] = 0
        return actions
