"""The adapter for BenchMARL: a task for any model, and an experiment read back for `extract`."""

import math
from collections.abc import Callable
from typing import Any

from decpomdp_envs import InputError, batch_env
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.gym import AgentEnv
from decpomdp_envs.envs.wrappers import require_own_task
from planners.learning.acting import Act, ActPolicy, mask_reader
from planners.learning.extras import needing_extra

with needing_extra("benchmarl"):
    import torch
    from benchmarl.environments import TaskClass
    from benchmarl.models import GnnConfig
    from tensordict import TensorDict
    from torchrl.data import Composite

    from planners.learning.torchrl_env import TorchEnv

__all__ = ["ActPolicy", "DecPOMDPTask", "act_function"]


class DecPOMDPTask(TaskClass):
    """A BenchMARL task with the model and options of an environment, run natively batched.

    Agents with equal spaces form one group, `agent`; otherwise each is a group of its own. Each
    is paid the team's reward, and critics can read `state()`.

    Args:
        env: A one-hot `parallel_env`. An infinite one needs `max_cycles`.
        name: The task's name in BenchMARL's logs and folders.
    """

    def __init__(self, env: Any, name: str = "decpomdp") -> None:
        progress = progress_of(env)
        setup = progress.setup
        require_own_task(env, "Task")
        if isinstance(env.unwrapped, AgentEnv) or setup.encoding != "one-hot":
            raise InputError('BenchMARL needs a parallel_env with encoding="one-hot"')
        if progress.length == math.inf:
            raise InputError("BenchMARL needs episodes that end; give the environment max_cycles")
        self._model, self._horizon, self._length = setup.model, setup.horizon, int(progress.length)
        self.setup = setup
        self._options = setup.options(progress.max_cycles)
        described = {"model_digest": setup.model.digest, "horizon": setup.horizon}
        super().__init__(name, described | self._options)

    def get_env_fun(
        self, num_envs: int, continuous_actions: bool, seed: int | None, device: Any
    ) -> Callable[[], TorchEnv]:
        """A function that makes `num_envs` copies as one TorchRL environment."""

        def make() -> TorchEnv:
            batch = batch_env(
                self._model,
                self._horizon,
                num_envs=num_envs,
                autoreset_mode="Disabled",
                **self._options,
            )
            return TorchEnv(batch, seed, device)

        return make

    def supports_continuous_actions(self) -> bool:
        """Actions are discrete."""
        return False

    def supports_discrete_actions(self) -> bool:
        """Actions are discrete."""
        return True

    def has_render(self, env: Any) -> bool:
        """BenchMARL records no videos of this task."""
        return False

    def max_steps(self, env: Any) -> int:
        """The number of decisions in an episode."""
        return self._length

    def group_map(self, env: Any) -> dict[str, list[str]]:
        """The agents of each group."""
        return env.group_map

    def observation_spec(self, env: Any) -> Any:
        """What the groups observe in one copy."""
        return _group_specs(env, "observation")

    def state_spec(self, env: Any) -> Any:
        """What critics may read in one copy."""
        return Composite(state=env.full_observation_spec_unbatched["state"].clone())

    def action_spec(self, env: Any) -> Any:
        """The groups' actions in one copy."""
        return env.full_action_spec_unbatched.clone()

    def info_spec(self, env: Any) -> None:
        """Infos are empty."""

    def action_mask_spec(self, env: Any) -> Any:
        """The groups' action masks in one copy, or None if no action is ever forbidden."""
        return None if self._model.allowed is None else _group_specs(env, "action_mask")

    @staticmethod
    def env_name() -> str:
        """The name of the family of tasks."""
        return "decpomdp"


def _group_specs(env: Any, key: str) -> Any:
    specs = env.full_observation_spec_unbatched
    return Composite(
        {
            group: Composite({key: specs[group, key].clone()}, shape=specs[group].shape)
            for group in env.group_map
        }
    )


def act_function(experiment: Any, *, greedy: bool = False) -> Act:
    """Return the `act` function of an `Experiment`'s policy, for `planners.extract`.

    Args:
        experiment: An experiment on a `DecPOMDPTask`, with a feed-forward or recurrent model.
        greedy: Take the likeliest action, and do not sample. Methods that learn action values,
            such as QMIX, are always greedy.
    """
    layers = getattr(experiment.model_config, "model_configs", [experiment.model_config])
    if any(isinstance(layer, GnnConfig) for layer in layers):
        raise InputError(
            "a GNN lets agents read each other's observations, which no controller can; "
            "train an MLP, GRU or LSTM"
        )
    places = {
        name: (group, row)
        for group, names in experiment.group_map.items()
        for row, name in enumerate(names)
    }

    setup = experiment.task.setup
    mask_of, has_masks = mask_reader(setup), setup.has_masks

    def act(agent: str, observation: Any, hidden: Any) -> tuple[Any, Any]:
        group, row = places[agent]
        allowed = torch.from_numpy(mask_of(agent, observation))
        answer = _forward(
            experiment,
            group,
            {"observation": torch.as_tensor(observation), "action_mask": allowed},
            hidden,
        )
        has_logits = "logits" in answer[group]
        scores = answer[group, "logits" if has_logits else "action_value"][0, row].double()
        if has_masks:
            scores = scores.masked_fill(~allowed.to(scores.device), -math.inf)
        following = answer.get(("next", group), {})
        hidden = {key: following[key][0, row] for key in following.keys()} or None  # noqa: SIM118
        if has_logits and not greedy:
            return scores.softmax(0), hidden
        return torch.nn.functional.one_hot(scores.argmax(), len(scores)), hidden

    return act


def _forward(experiment: Any, group: str, given: dict[str, Any], hidden: Any) -> TensorDict:
    """Run the group's network with every agent in one agent's situation."""
    size, device = len(experiment.group_map[group]), experiment.config.train_device
    if hidden is None:
        hidden = experiment.model_config._get_model_state_spec_inner(group=group).zero()
    own = {**given, **hidden}
    rows = {key: value.expand(1, size, *value.shape) for key, value in own.items()}
    inputs = {group: TensorDict(rows, [1, size]), "is_init": torch.zeros(1, 1, dtype=torch.bool)}
    # Forking keeps the action that the network samples from changing the rest of a training run.
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        return experiment.algorithm.get_policy_for_loss(group)(TensorDict(inputs, [1]).to(device))
