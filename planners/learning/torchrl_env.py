"""`batch_env` as a batched TorchRL environment, laid out as TorchRL lays out PettingZoo's."""

from typing import Any

import numpy as np
import torch
from tensordict import TensorDict
from torchrl.data import Bounded, Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from decpomdp_envs.envs.batch import BatchEnv
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.setup import Setup

_FLAGS = ("done", "terminated", "truncated")


def groups_of(setup: Setup) -> dict[str, list[str]]:
    """One group, `agent`, if the agents' spaces are equal; otherwise a group for each."""
    if setup.has_equal_spaces:
        return {"agent": list(setup.agents)}
    return {name: [name] for name in setup.agents}


class TorchEnv(EnvBase):
    """Steps all copies in one call, where TorchRL's own wrapper would step them one by one."""

    def __init__(self, batch: BatchEnv, seed: int | None, device: Any) -> None:
        super().__init__(device=device, batch_size=[batch.num_envs])
        setup = progress_of(batch).setup
        self._batch = batch
        self._next_seed = seed
        self.group_map = groups_of(setup)
        self._members = {
            group: [setup.agents.index(name) for name in names]
            for group, names in self.group_map.items()
        }
        self._declare_specs(setup, batch.num_envs)

    def _declare_specs(self, setup: Setup, count: int) -> None:
        observed, chosen, paid = (Composite(shape=(count,)) for _ in range(3))
        observed["state"] = Bounded(0.0, 1.0, (count, setup.state_encoder.width))
        for group, members in self._members.items():
            shape = (count, len(members))
            first = members[0]
            vectors = Bounded(0.0, 1.0, (*shape, setup.encoders[first].width))
            actions = Categorical(setup.action_counts[first], shape)
            observed[group] = Composite(observation=vectors, shape=shape)
            if setup.has_masks:
                flags = (*shape, setup.action_counts[first])
                observed[group, "action_mask"] = Categorical(2, flags, dtype=torch.bool)
            chosen[group] = Composite(action=actions, shape=shape)
            paid[group] = Composite(reward=Unbounded((*shape, 1)), shape=shape)
        self.observation_spec = observed
        self.full_action_spec = chosen
        self.full_reward_spec = paid
        self.full_done_spec = Composite(
            {flag: Categorical(2, (count, 1), dtype=torch.bool) for flag in _FLAGS}, shape=(count,)
        )

    def _set_seed(self, seed: int | None) -> None:
        self._next_seed = seed

    def _reset(self, tensordict: Any = None, **kwargs: Any) -> TensorDict:
        mask = None if tensordict is None else tensordict.get("_reset", None)
        options = None if mask is None else {"reset_mask": mask.cpu().numpy().ravel()}
        observations, _ = self._batch.reset(seed=self._next_seed, options=options)
        self._next_seed = None
        going_on = np.zeros(self._batch.num_envs, bool)
        return self._packed(observations, going_on, going_on)

    def _step(self, tensordict: Any) -> TensorDict:
        # The groups list the agents in order, so joining them gives the team's order.
        actions = torch.cat([tensordict[group, "action"] for group in self._members], dim=1)
        observations, rewards, terminated, truncated, info = self._batch.step(
            tuple(actions.cpu().numpy().T)
        )
        result = self._packed(observations, terminated, truncated)
        by_agent = info.get("local_rewards", np.broadcast_to(rewards[:, None], actions.shape))
        for group, members in self._members.items():
            paid = by_agent[:, members, None]
            result[group, "reward"] = torch.tensor(paid, dtype=torch.float32)
        return result

    def _packed(self, observations: Any, terminated: Any, truncated: Any) -> TensorDict:
        flags = zip(_FLAGS, (terminated | truncated, terminated, truncated), strict=True)
        fields: dict[str, Any] = {name: torch.tensor(flag[:, None]) for name, flag in flags}
        fields["state"] = torch.from_numpy(self._batch.state())
        masks = () if self._batch.model.allowed is None else self._batch.action_masks()
        for group, members in self._members.items():
            vectors = np.stack([observations[agent] for agent in members], axis=1)
            fields[group] = TensorDict(
                {"observation": torch.from_numpy(vectors)}, vectors.shape[:2]
            )
            if masks:
                allowed = np.stack([masks[agent] for agent in members], axis=1)
                fields[group]["action_mask"] = torch.from_numpy(allowed)
        return TensorDict(fields, self.batch_size, device=self.device)
