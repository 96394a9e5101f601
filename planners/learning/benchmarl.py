"""The adapter for BenchMARL: a task for any model, and an experiment read back for `extract`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from decpomdp_envs import InputError, batch_env
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.gym import AgentEnv
from decpomdp_envs.envs.wrappers import require_unchanged_task
from planners.learning.acting import Act, ActPolicy, mask_reader
from planners.learning.extras import needing_extra

with needing_extra("benchmarl"):
    import torch
    from benchmarl.environments import TaskClass
    from tensordict import TensorDict
    from torchrl.data import Composite

    from planners.learning.torchrl_env import TorchEnv

__all__ = ["ActPolicy", "DecPOMDPTask", "act_function"]

_TRIAL_STEPS = 3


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
        require_unchanged_task(env, "Task")
        if isinstance(env.unwrapped, AgentEnv) or setup.encoding != "one-hot":
            raise InputError('BenchMARL needs a parallel_env with encoding="one-hot"')
        if progress.length == math.inf:
            raise InputError("BenchMARL needs episodes that end; give the environment max_cycles")
        self._model = setup.model
        self._horizon = setup.horizon
        self._length = int(progress.length)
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
        experiment: An experiment on a `DecPOMDPTask`, with a feed-forward or recurrent model in
            which each agent reads only its own observations.
        greedy: Take the likeliest action, and do not sample. Methods that learn action values,
            such as QMIX, are always greedy.
    """
    network = _ExperimentNetwork(experiment, greedy)
    for group in experiment.group_map:
        network.require_decentralised(group)
    places = {
        name: (group, row)
        for group, names in experiment.group_map.items()
        for row, name in enumerate(names)
    }

    def act(agent: str, observation: Any, hidden: Any) -> tuple[Any, Any]:
        """The group's network runs with this agent's observation and state for all its members."""
        group, row = places[agent]
        size = len(experiment.group_map[group])
        states = {key: state.expand(1, size, *state.shape) for key, state in (hidden or {}).items()}
        inputs = [np.asarray(observation)[None]] * size
        chances, following = network.forward(group, [agent] * size, inputs, states)
        return chances[0, row], {key: state[0, row] for key, state in following.items()} or None

    def for_batch(observations: Any, hidden: Any, is_first: Any) -> tuple[list[Any], Any]:
        inputs = dict(zip(network.agents, observations, strict=True))
        chances: dict[str, Any] = {}
        following: dict[str, Any] = {}
        for group, names in experiment.group_map.items():
            states = hidden[group] if hidden else {}
            for state in states.values():
                state[torch.from_numpy(is_first)] = 0
            given = (group, names, [inputs[name] for name in names], states)
            found, following[group] = network.forward(*given)
            chances |= dict(zip(names, found.unbind(1), strict=True))
        return [chances[name] for name in network.agents], following

    act.for_batch = for_batch  # type: ignore[attr-defined]
    return act


class _ExperimentNetwork:
    """An experiment's policy, as probabilities."""

    def __init__(self, experiment: Any, greedy: bool) -> None:
        self._experiment = experiment
        self._greedy = greedy
        self._setup = experiment.task.setup
        self._masks_of = mask_reader(self._setup)
        self.agents = self._setup.agents

    def forward(
        self, group: str, agents: list[str], observations: list[Any], states: dict[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        """Return the probabilities `[copy, agent, action]`, and the next hidden states."""
        allowed = torch.from_numpy(np.stack(list(map(self._masks_of, agents, observations)), 1))
        if not self._setup.has_masks:  # training then had none, and chose padded actions too
            allowed = torch.ones_like(allowed)
        inputs = torch.from_numpy(np.stack(observations, 1))
        answer, following = self._run(group, inputs, allowed, states)
        scores = _scores(answer).masked_fill(~allowed.to(answer.device), -math.inf)
        if "logits" in answer and not self._greedy:
            return scores.softmax(-1), following
        return torch.nn.functional.one_hot(scores.argmax(-1), scores.shape[-1]), following

    def require_decentralised(self, group: str) -> None:
        """Refuse a network in which an agent's scores depend on its teammates' observations.

        The network is tried, since a model of any class may do so, however it is nested. In copy
        k + 1, agent k alone observes what it does in copy 0, so its scores must be the same. A
        few steps give a message the time to pass through hidden states.
        """
        names = self._experiment.group_map[group]
        first = self.agents.index(names[0])
        shape = (len(names) + 1, len(names))
        agents = torch.arange(len(names))
        allowed = torch.ones(*shape, self._setup.action_counts[first], dtype=torch.bool)
        rng = torch.Generator().manual_seed(0)
        states: dict[str, Any] = {}
        for _ in range(_TRIAL_STEPS):
            inputs = torch.rand(*shape, self._setup.encoders[first].width, generator=rng)
            inputs[agents + 1, agents] = inputs[0].clone()
            answer, states = self._run(group, inputs, allowed, states)
            scores = _scores(answer).cpu()
            if not torch.allclose(scores[agents + 1, agents], scores[0], rtol=1e-4, atol=1e-5):
                raise InputError(
                    f"the network of the group {group!r} lets agents read each other's "
                    "observations, as a GNN does, and no controller can; train an MLP, GRU or LSTM"
                )

    def _run(
        self, group: str, inputs: Any, allowed: Any, states: dict[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        """Return the group's outputs and next hidden states. Empty `states` begin an episode."""
        experiment = self._experiment
        shape = inputs.shape[:2]
        if not states:
            first = experiment.model_config._get_model_state_spec_inner(group=group).zero()
            states = {key: state.expand(*shape, *state.shape) for key, state in first.items()}
        given = TensorDict({"observation": inputs, "action_mask": allowed} | states, shape)
        is_init = torch.zeros(shape[0], 1, dtype=torch.bool)
        batch = TensorDict({group: given, "is_init": is_init}, shape[:1])
        # Forking keeps the action that the network samples from changing a training run.
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            policy = experiment.algorithm.get_policy_for_loss(group)
            answer = policy(batch.to(experiment.config.train_device))
        return answer[group], dict(answer.get(("next", group), {}).items())


def _scores(answer: Any) -> Any:
    return answer["logits" if "logits" in answer else "action_value"].double()
